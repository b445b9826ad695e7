"""Nonlinear least squares."""

from collections.abc import Callable
from typing import Literal, Unpack

from jaxopt_lite.api.solve import solve
from jaxopt_lite.core import PyTree, Scalar, UserValue
from jaxopt_lite.engine import Options, Solution
from jaxopt_lite.problems.least_squares.statement import LeastSquaresProblem, Loss


def least_squares(
    residual: Callable[..., PyTree],
    x0: PyTree,
    args: UserValue = (),
    *,
    bounds: PyTree = None,
    loss: str | Loss | None = None,
    loss_scale: Scalar = 1.0,
    has_aux: bool = False,
    matrix_free: bool | None = None,
    covariance: bool | Literal["absolute"] = False,
    **options: Unpack[Options],
) -> Solution:
    """Minimise ½‖r‖², where r = `residual(x, *args)`; with a loss ρ, ½c²·Σρ(|rᵢ|²/c²).

    The solution's derivatives use the true Hessian, so they are exact for large residuals too.

    Args:
        residual: Returns any pytree of real or complex arrays.
        x0: The start: any pytree of real or complex arrays.
        args: More arguments, of any kind.
        bounds: `(lower, upper)`, as in `minimize`. `residual` is never called outside them.
        loss: `"huber"`, `"soft_l1"`, `"cauchy"`, `"arctan"`, or your own increasing ρ ≥ 0, applied
            to each entry of an array.
        loss_scale: c, the size of residual at which outliers begin.
        has_aux: Whether `residual` returns `(r, aux)`.
        matrix_free: Use products with the Jacobian, and never store it. By default, for more
            than 1000 unknowns or 10⁸ entries.
        covariance: Add `covariance`, the matrix s²(JᵀJ)⁻¹ with s² = 2·value/(m − n), and
            `standard_errors`, shaped like x, to the solution. `"absolute"` takes s = 1, for
            residuals already divided by their standard deviations.
        **options: The shared keywords of `solve`.

    Examples:
        >>> t = jnp.arange(5.0)
        >>> y = 2 * jnp.exp(-0.5 * t)
        >>> solution = jl.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, jnp.ones(2))
        >>> print(solution.x.round(3))
        [2.  0.5]
    """
    problem = LeastSquaresProblem(
        residual,
        args,
        bounds=bounds,
        loss=loss,
        loss_scale=loss_scale,
        has_aux=has_aux,
        matrix_free=matrix_free,
        covariance=covariance,
    )
    return solve(problem, x0, **options)
