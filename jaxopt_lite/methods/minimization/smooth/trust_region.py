"""The trust-region Newton method."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Scalar, Status, control, first_status, static
from jaxopt_lite.core.checks import require_choice, require_positive
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import ball_quadratic, divide, dot, max_norm, modification, norm
from jaxopt_lite.methods.line_search.base import Trial, value_change
from jaxopt_lite.methods.minimization.smooth.descent import default_length, is_negligible
from jaxopt_lite.methods.minimization.smooth.newton import least_curvature
from jaxopt_lite.methods.minimization.smooth.newton_cg import forcing
from jaxopt_lite.problems.minimization.form import Minimization, Point

# Shares of the predicted decrease: a step is taken above the first, the region shrinks below the
# second, and it grows above the third.
_ACCEPTABLE, _POOR, _GOOD = 1e-4, 0.25, 0.75
_SHRINK, _GROWTH = 0.25, 2.0
# Up to here an eigendecomposition costs less than the steps that it saves.
_EXACT_SIZE = 100


class TrustRegionState(NamedTuple):
    point: Point
    trust_radius: Array
    first_size: Array  # of the gradient
    searching: Array
    status: Array


class TrustRegion(Method):
    """Step to a low point of ∇fᵀp + ½pᵀ∇²f p in ‖p‖ ≤ Δ, and fit Δ to how well that predicts.

    Attributes:
        subproblem: `"exact"` finds the model's global minimum, and so leaves saddles.
            `"steihaug"` runs conjugate gradients and forms no matrix. `"dogleg"` follows two
            segments to the Newton point, after a shift if the Hessian is indefinite. `"cauchy"`
            follows the gradient. By default, exact up to 100 variables and Steihaug beyond.
        trust_radius: The first Δ; by default about 1.
        max_inner_steps: The most Hessian-vector products in Steihaug's; by default 2n + 10.

    Examples:
        >>> method = jl.trust_region(subproblem="dogleg")
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Nocedal and Wright, *Numerical Optimization*, 2006, chapter 4. Steihaug, "The conjugate
        gradient method and trust regions in large scale optimization", 1983. Moré and Sorensen,
        "Computing a trust region step", 1983.
    """

    name = "trust_region"
    when_too_large = "subproblem='steihaug'"
    patience = 50

    subproblem: Literal["exact", "steihaug", "dogleg", "cauchy"] | None = static(default=None)
    trust_radius: Scalar | None = None
    max_inner_steps: int | None = static(default=None)

    def __post_init__(self) -> None:
        choices = ("exact", "steihaug", "dogleg", "cauchy", None)
        require_choice(self.subproblem, "subproblem", choices)
        require_positive(trust_radius=self.trust_radius, max_inner_steps=self.max_inner_steps)

    def largest_matrix(self, problem: Minimization) -> tuple[int, int]:
        return (problem.size,) * 2 if self.subproblem in ("exact", "dogleg") else (0, 0)

    def start(self, problem: Minimization, guess: Array) -> TrustRegionState:
        point = problem.evaluate(guess)
        radius = default_length(guess) if self.trust_radius is None else self.trust_radius
        radius, size = jnp.asarray(radius, problem.dtype), max_norm(point.gradient)
        return TrustRegionState(point, radius, size, jnp.bool(False), first_status())

    def step(self, problem: Minimization, state: TrustRegionState) -> TrustRegionState:
        point, radius = state.point, state.trust_radius
        move, Hp = self._model_step(problem, state)
        # Where the Hessian is not finite, the linear model is still there.
        finite = jnp.isfinite(dot(move, Hp))
        steepest = ball_quadratic.cauchy_point(jnp.zeros_like, point.gradient, radius)
        move, Hp = jnp.where(finite, move, steepest), jnp.where(finite, Hp, 0)

        new = problem.evaluate(point.x + move)
        actual = value_change(*Trial.ends(point, new, move))
        predicted = jnp.minimum(dot(move, point.gradient + Hp / 2), 0)
        ratio = lax.stop_gradient(divide(actual, predicted))
        accepted, length = ratio > _ACCEPTABLE, norm(move)
        grown = jnp.where(ratio > _GOOD, jnp.maximum(radius, _GROWTH * length), radius)
        return TrustRegionState(
            control.select(accepted, new, point),
            jnp.where(ratio >= _POOR, grown, _SHRINK * length),
            state.first_size,
            ~accepted,
            first_status((is_negligible(problem, point, new), Status.STALLED)),
        )

    def _model_step(self, problem: Minimization, state: TrustRegionState) -> tuple[Array, Array]:
        """The step, and the Hessian times it."""
        point, radius = state.point, state.trust_radius
        subproblem = self.subproblem or ("exact" if problem.size <= _EXACT_SIZE else "steihaug")
        if subproblem in ("cauchy", "steihaug"):
            product = problem.hessian_product(point.x)
            if subproblem == "cauchy":
                move = ball_quadratic.cauchy_point(product, point.gradient, radius)
            else:
                rtol = forcing(problem, point, state.first_size)
                limit = self.max_inner_steps or 2 * problem.size + 10
                move = ball_quadratic.steihaug(product, point.gradient, radius, rtol, limit)
            return move, product(move)
        hessian = problem.hessian(point.x)
        if subproblem == "exact":
            move = ball_quadratic.exact(hessian.dense(), point.gradient, radius)
        else:
            indefinite = ~lax.stop_gradient(hessian).is_positive_definite()
            definite = control.when(
                indefinite, lambda h: modification.shift(h, least_curvature(point)), hessian
            )
            move = ball_quadratic.dogleg(definite, point.gradient, radius)
        return move, hessian.matvec(move)


trust_region = TrustRegion
