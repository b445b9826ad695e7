"""Solve equations: nonlinear, fixed-point and linear."""

from collections.abc import Callable
from typing import Unpack

from jaxopt_lite.api.solve import solve
from jaxopt_lite.core import PyTree, UserValue
from jaxopt_lite.engine import Options, Solution
from jaxopt_lite.problems.equations.statement import FixedPointProblem, LinearProblem, RootProblem


def root(
    fun: Callable[..., PyTree],
    x0: PyTree = None,
    args: UserValue = (),
    *,
    bracket: PyTree = None,
    bounds: PyTree = None,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Solution:
    """Solve `fun(x, *args) == 0`. The solution's `value` is the largest residual.

    Args:
        fun: Returns any pytree with as many numbers as x.
        x0: The start: any pytree of real or complex arrays. With `bracket` it is optional, and
            only gives x its shape and dtype.
        args: More arguments, of any kind.
        bracket: For one unknown, `(a, b)` where `fun` has opposite signs; else the status is
            `INVALID`.
        bounds: `(lower, upper)`, for a complementarity problem: Fᵢ = 0 where xᵢ is between its
            bounds, Fᵢ ≥ 0 at its lower bound and Fᵢ ≤ 0 at its upper bound.
        has_aux: Whether `fun` returns `(F, aux)`.
        **options: The shared keywords of `solve`.

    Examples:
        >>> print(jl.root(lambda x, a: x**2 - a, 1.0, args=(2.0,)).x.round(3))
        1.414
    """
    problem = RootProblem(fun, args, bracket=bracket, bounds=bounds, has_aux=has_aux)
    return solve(problem, x0, **options)


def fixed_point(
    fun: Callable[..., PyTree],
    x0: PyTree,
    args: UserValue = (),
    *,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Solution:
    """Solve `fun(x, *args) == x`. The solution's `value` is the largest difference.

    Args:
        fun: Returns a pytree like x.
        x0: The start: any pytree of real or complex arrays.
        args: More arguments, of any kind.
        has_aux: Whether `fun` returns `(x, aux)`.
        **options: The shared keywords of `solve`.

    Examples:
        >>> print(jl.fixed_point(jnp.cos, 1.0).x.round(3))
        0.739
    """
    return solve(FixedPointProblem(fun, args, has_aux=has_aux), x0, **options)


def solve_linear(
    A: UserValue,
    b: PyTree,
    x0: PyTree = None,
    args: UserValue = (),
    *,
    symmetric: bool = True,
    **options: Unpack[Options],
) -> Solution:
    """Solve Ax = b. `tol` bounds ‖Ax − b‖∞ / ‖b‖∞, and the solution's `value` is ‖Ax − b‖∞.

    Args:
        A: A square matrix, or a linear function `A(x, *args)` on pytrees like b.
        b: Any pytree of real or complex arrays. Its dtype is that of x.
        x0: The start; by default zero.
        args: More arguments for a function A.
        symmetric: Whether A is symmetric (Hermitian). The default method is then
            `conjugate_gradient`, for which A must also be positive definite. Otherwise it is that
            of `root`. If A proves not to be symmetric, the status is `INVALID`.
        **options: The shared keywords of `solve`.

    Examples:
        >>> print(jl.solve_linear(lambda x: 2 * x, jnp.array([2.0, 4.0])).x.round(3))
        [1. 2.]
    """
    return solve(LinearProblem(A, b, args, symmetric=symmetric), x0, **options)
