"""Linear, quadratic and conic programs."""

from collections.abc import Sequence
from typing import Unpack

from jaxopt_lite.api.solve import solve
from jaxopt_lite.cones.base import Cone
from jaxopt_lite.core import Scalar, UserValue
from jaxopt_lite.engine import Options, Solution
from jaxopt_lite.problems.convex.statement import ConicProgram, LinearProgram, QuadraticProgram


def solve_lp(
    c: UserValue,
    G: UserValue = None,
    h: UserValue = None,
    A: UserValue = None,
    b: UserValue = None,
    lb: UserValue = None,
    ub: UserValue = None,
    *,
    smoothing: Scalar | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Minimise cᵀx subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub.

    The arguments and results are those of `solve_qp`. Variables are free unless you bound them.
    The exact derivative of x in c is zero; use `smoothing` for one that a model can learn from.

    Examples:
        >>> solution = jl.solve_lp([2.0, -1.0], G=[[1.0, 1.0]], h=[1.0], lb=0.0)
        >>> print(abs(solution.x).round(3), solution.value.round(3))
        [0. 1.] -1.0
    """
    return solve(LinearProgram(c, G, h, A, b, lb, ub, smoothing=smoothing), **options)


def solve_qp(
    P: UserValue,
    q: UserValue,
    G: UserValue = None,
    h: UserValue = None,
    A: UserValue = None,
    b: UserValue = None,
    lb: UserValue = None,
    ub: UserValue = None,
    *,
    smoothing: Scalar | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Minimise ½xᵀPx + qᵀx subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub.

    x, the value and the multipliers are differentiable in all the data. P, G and A may be dense,
    sparse (`BCOO` or SciPy) or linear functions of x; the last two are never made dense.

    Args:
        P: Positive semidefinite, (n, n). Only its symmetric part counts, so give both triangles.
        q: (n,).
        G: (m, n), or one row.
        h: (m,). An entry of `inf`, or of 1e20 or more, switches its row off.
        A: (p, n), or one row. Rows may repeat or depend on each other.
        b: (p,).
        lb: A scalar or (n,), with `-inf` for no bound.
        ub: A scalar or (n,), with `inf` for no bound.
        smoothing: A κ > 0. The solution stays exact, but its derivatives are those of the point
            of the central path where each slack times its multiplier is κ.
        **options: The shared keywords of `solve`.

    Returns:
        A `Solution` that also has `gap`, the primal value less the dual one, and `certificate`,
        whose `multipliers` prove `INFEASIBLE` and whose `x` proves `UNBOUNDED`.

    Examples:
        >>> solution = jl.solve_qp(jnp.eye(2), jnp.zeros(2), A=[1.0, 1.0], b=1.0, lb=0.0)
        >>> print(solution.x.round(3), solution.multipliers.eq.round(3))
        [0.5 0.5] [-0.5]
    """
    return solve(QuadraticProgram(P, q, G, h, A, b, lb, ub, smoothing=smoothing), **options)


def solve_conic(
    P: UserValue,
    q: UserValue,
    A: UserValue,
    b: UserValue,
    cones: Cone | Sequence[Cone],
    *,
    smoothing: Scalar | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Minimise ½xᵀPx + qᵀx subject to Ax + s = b, with s in a product of cones.

    Args:
        P: Positive semidefinite, (n, n), or `None` for a linear objective.
        q: (n,).
        A: (m, n). A sparse matrix is made dense.
        b: (m,).
        cones: Cones from `jl.cones`, which take the rows in turn.
        smoothing: As in `solve_qp`.
        **options: The shared keywords of `solve`.

    Returns:
        A `Solution` as from `solve_qp`. `multipliers.cone` is the z in the dual cone with
        Px + q + Aᵀz = 0.

    Examples:
        The least 3x₁ + 4x₂ with ‖x‖ ≤ 1:

        >>> A, b = -jnp.eye(3, 2, k=-1), jnp.array([1.0, 0.0, 0.0])
        >>> solution = jl.solve_conic(None, [3.0, 4.0], A, b, [jl.cones.second_order(3)])
        >>> print(solution.x.round(2))
        [-0.6 -0.8]
    """
    return solve(ConicProgram(P, q, A, b, cones, smoothing=smoothing), **options)
