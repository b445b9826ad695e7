"""Minimise a function of many variables."""

from collections.abc import Callable
from typing import Unpack

from jaxopt_lite.api.solve import solve
from jaxopt_lite.core import PyTree, UserValue
from jaxopt_lite.engine.driver import Options
from jaxopt_lite.engine.solution import Solution
from jaxopt_lite.problems.problem import Problem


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
