"""Minimise a function of many variables, or of one."""

from collections.abc import Callable
from typing import Unpack

from jaxopt_lite.api.solve import solve
from jaxopt_lite.core import PyTree, UserValue
from jaxopt_lite.engine import Options, Solution
from jaxopt_lite.problems.problem import Problem
from jaxopt_lite.problems.scalar.statement import ScalarProblem


def minimize(
    fun: Callable[..., PyTree],
    x0: PyTree,
    args: UserValue = (),
    *,
    bounds: PyTree = None,
    domain: UserValue = None,
    prox: UserValue = None,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Solution:
    """Minimise `fun(x, *args)`, from `x0`.

    The solution is differentiable in `args`, in whatever the functions close over, and in the
    parameters of `bounds`, `domain` and `prox`.

    Args:
        fun: Returns a real scalar.
        x0: The start: any pytree of real or complex arrays.
        args: More arguments, of any kind. Arrays and floats are traced; the rest is static.
        bounds: `(lower, upper)`, each `None`, a scalar or a pytree prefix of x; ±inf is no bound.
        domain: A set from `jl.sets`, or your own object with `project(x)`.
        prox: A nonsmooth term from `jl.prox`, or your own with `value(x)` and `prox(x, step)`.
        eq: `eq(x, *args) == 0`; returns any pytree.
        ineq: `ineq(x, *args) <= 0`; returns any pytree.
        has_aux: Whether `fun` returns `(value, aux)`.
        **options: The shared keywords of `solve`.

    Examples:
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> solution = jl.minimize(rosenbrock, jnp.array([-1.2, 1.0]))
        >>> print(solution.x.round(3), solution.success)
        [1. 1.] True
    """
    problem = Problem(
        fun, args, bounds=bounds, domain=domain, prox=prox, eq=eq, ineq=ineq, has_aux=has_aux
    )
    return solve(problem, x0, **options)


def minimize_scalar(
    fun: Callable[..., PyTree],
    bracket: PyTree,
    args: UserValue = (),
    *,
    bounds: PyTree = None,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Solution:
    """Find a local minimum of `fun(x, *args)` over one real x.

    Args:
        fun: Returns a real scalar.
        bracket: Where to look first: `(a, b)`, or `(a, guess, b)`. If the function is lowest at
            an end, the search goes on downhill beyond it. Its dtype is that of x.
        args: More arguments, of any kind.
        bounds: `(lower, upper)`: limits that the search never passes. Either may be `None`.
        has_aux: Whether `fun` returns `(value, aux)`.
        **options: The shared keywords of `solve`.

    Examples:
        >>> print(jl.minimize_scalar(lambda x: (x - 3) ** 2, (0, 1)).x.round(3))
        3.0
    """
    return solve(ScalarProblem(fun, bracket, args, bounds=bounds, has_aux=has_aux), **options)
