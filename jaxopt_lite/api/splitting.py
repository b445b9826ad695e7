"""Minimise a sum of two functions whose variables are linked."""

from typing import Unpack

from jaxopt_lite.api.solve import solve
from jaxopt_lite.core import PyTree, UserValue
from jaxopt_lite.engine import Options, Solution
from jaxopt_lite.problems.splitting.statement import SplitProblem


def solve_split(
    f: UserValue,
    g: UserValue,
    x0: PyTree,
    args: UserValue = (),
    *,
    A: UserValue = None,
    B: UserValue = None,
    c: PyTree = None,
    z0: PyTree = None,
    **options: Unpack[Options],
) -> Solution:
    """Minimise the convex f(x) + g(z) subject to Ax + Bz = c; by default, to x = z.

    With only `A`, this minimises f(x) + g(Ax). The solution also has `z`, `primal_residual` and
    `dual_residual`, and `multipliers.eq` belongs to the constraint. It is differentiable in
    `args`, `A`, `B`, `c`, the parameters of terms and sets, and whatever functions close over.

    Args:
        f: A smooth function `f(x, *args)`, a term from `jl.prox`, a set from `jl.sets`, or a
            `jl.Problem` that joins a function with one of those or with bounds.
        g: The same, for z.
        x0: The start: any pytree of real or complex arrays.
        args: More arguments for whichever of `f` and `g` is a function.
        A: A number, a matrix or a linear function of x; by default 1.
        B: The same, for z; by default −1.
        c: A scalar or a pytree like Ax; by default 0.
        z0: The start for z. It is needed only if `B` is a function.
        **options: The shared keywords of `solve`.

    Examples:
        >>> def misfit(x):
        ...     return jnp.sum((x - jnp.array([1.0, 2.0, 6.0])) ** 2) / 2
        >>> solution = jl.solve_split(misfit, jl.prox.l1(2.0), jnp.zeros(3), A=jnp.diff)
        >>> print(*(f"{entry:.2f}" for entry in solution.x))
        2.50 2.50 4.00
    """
    return solve(SplitProblem(f, g, args, A=A, B=B, c=c, z0=z0), x0, **options)
