"""Minimise a function of one variable."""

from collections.abc import Callable
from typing import Unpack

from jaxopt_lite.api.solve import solve
from jaxopt_lite.core import PyTree, UserValue
from jaxopt_lite.engine.driver import Options
from jaxopt_lite.engine.solution import Solution
from jaxopt_lite.problems.scalar.statement import ScalarProblem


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
