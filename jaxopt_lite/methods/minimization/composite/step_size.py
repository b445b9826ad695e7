"""The step size of a proximal gradient step: fixed, or fitted to the local curvature."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, require_positive
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import divide, dot, max_norm
from jaxopt_lite.methods.line_search.base import constant_if_slight
from jaxopt_lite.methods.minimization.composite.scheduled import Schedule, with_step_size
from jaxopt_lite.problems.minimization.form import KINDS, Minimization, Point

# A step grows slowly, since a rejection wastes a gradient, unless it is far too short.
_GROWTH, _SHORT_BY = 1.1, 4.0
# After a rejection the step is this share of the one that the curvature allows.
_SAFETY = 0.9
_MOST_SHRINK, _MOST_GROWTH = 0.01, 10.0
# With no finite value to learn from, a step shrinks by this.
_NONFINITE_SHRINK = 0.25
# The rates in the theory need t ≤ 1/L, but up to this over L no momentum makes a step unstable.
_STABLE_OVERSHOOT = 4 / 3
_TIED_ROUNDINGS = 16


def default_step_size(point: Point) -> Array:
    """With no curvature known, the step that moves x by its own size, or by 1 if that is more."""
    return divide(jnp.maximum(1, max_norm(point.x)), max_norm(point.gradient), 1)


def tie_tolerance(problem: Minimization, point: Point, objective: Array) -> Array:
    """How close another value must be to the `objective` at `point` for rounding to rank them."""
    return _TIED_ROUNDINGS * problem.eps * jnp.maximum(jnp.abs(objective), jnp.abs(point.value))


class ForwardBackward(Method):
    """Methods built on x⁺ = prox(y − t∇f(y), t)."""

    solves = KINDS
    max_steps = 20_000
    patience = 100

    step_size: Scalar | Schedule | None = None

    def __post_init__(self) -> None:
        require_positive(step_size=self.step_size)

    def specialise(self, problem: Minimization) -> Method:
        return with_step_size(self, self.step_size)

    def first_step_size(self, point: Point) -> Array:
        if self.step_size is None:
            return default_step_size(point)
        return jnp.asarray(self.step_size, point.x.dtype)

    def backtrack(
        self,
        problem: Minimization,
        base: Point,
        new: Point,
        step_size: Array,
        *,
        overshoot: bool = False,
        length_squared: Array | None = None,
    ) -> tuple[Array, Array]:
        """Whether f(x⁺) ≤ f(y) + ∇f(y)ᵀd + ‖d‖²/2t, where d = x⁺ − y; and the next t.

        `overshoot` enlarges the last term as far as is stable, and `length_squared` replaces ‖d‖²
        in another geometry. A quadratic's `base` needs no value.
        """
        if self.step_size is not None:
            return jnp.bool(True), step_size
        move = new.x - base.x
        if length_squared is None:
            length_squared = dot(move, move)
        # Two estimates of dᵀ∇²f d, equal on a quadratic. That from the values is the true test,
        # but rounding swamps it near the solution.
        curvature = dot(move, new.gradient - base.gradient)
        if base.value is not None:
            excess = 2 * (new.value - base.value - dot(base.gradient, move))
            noise = problem.eps**0.5 * jnp.maximum(jnp.abs(new.value), jnp.abs(base.value))
            # A convex function has excess ≤ 2·curvature, which caps the harm of underrated noise.
            curvature = jnp.where(curvature > noise, jnp.minimum(excess, 2 * curvature), curvature)
        finite = jnp.isfinite(new.value) & jnp.isfinite(curvature)
        needed = step_size * jnp.where(finite, jnp.maximum(curvature, 0), 1)
        ratio = divide(length_squared, needed, 1e3)  # how many times longer t could have been
        grown = jnp.clip(ratio / _SHORT_BY, jnp.minimum(_GROWTH, ratio), _MOST_GROWTH)
        shrunk = jnp.maximum(_SAFETY * ratio, _MOST_SHRINK)
        factor = jnp.where(ratio >= 1, jnp.where(length_squared > 0, grown, 2), shrunk)
        factor = jnp.where(finite, factor, _NONFINITE_SHRINK)
        step_size = constant_if_slight(step_size * factor, move, new.x)
        return finite & (ratio * (_STABLE_OVERSHOOT if overshoot else 1) >= 1), step_size
