"""The stopping rule for problems that are solved when a gradient-like residual vanishes.

The first test bounds the residual itself, or in a flat valley the distance that it implies. The
second, in `scales`, bounds each entry by its own terms, so that tiny units do not turn a poor point
into a solution. After a stall both allow for the gradient's rounding error.
"""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Scalar, Status, first_status
from jaxopt_lite.engine import Measure
from jaxopt_lite.linalg import divide, dot, max_norm, or_one
from jaxopt_lite.problems.scales import Probed, Scales

# Towards an infimum, such as that of e⁻ˣ, a gradient's terms vanish with it. They count as at least
# this share of its first value after a stall, and as eps² of that before.
_LEAST_TERMS = 1e-6
# In float64 the plain test leaves digits to spare, so only a sensitivity below this tightens it.
_FLAT_IN_DOUBLE = 1e-3


class Point(NamedTuple):
    x: Array
    value: Array  # of the smooth part
    gradient: Array


# A `Point`, or whichever named tuple a subclass or a method keeps in its place.
PointLike: TypeAlias = Any
Previous: TypeAlias = tuple[PointLike, Measure] | None


class CurvatureEstimate(NamedTuple):
    sensitivity: Array  # curvature × size of x: how the gradient changes if x moves by that size
    unit: Array  # the least size of x: that of the start, or 1 if that is less
    floor: Array  # the least sensitivity that counts, since at the minimum of x⁴ it vanishes


class Stationary(Probed):
    """A problem whose points have `x`, `value` and `gradient`."""

    descends = True

    def evaluate(self, x: Array) -> Point:
        raise NotImplementedError

    def rows(self, z: Array) -> Array:
        return self.evaluate(z).gradient

    def objective(self, point: Point) -> Array:
        """The value that the user sees."""
        return point.value

    def residual(self, point: Point, step_size: Array) -> Array:
        """The gradient, or with constraints the gradient mapping for this step."""
        return point.gradient

    def natural_step(self, point: Point, estimate: CurvatureEstimate) -> Array:
        """A gradient step that moves x by no more than half its size."""
        size = jnp.maximum(max_norm(point.x), estimate.unit)
        slope = 2 * jnp.maximum(max_norm(point.gradient), estimate.sensitivity)
        return lax.stop_gradient(or_one(size) / or_one(slope))

    def measure(self, point: PointLike, previous: Previous, tol: Scalar) -> Measure:
        value = self.objective(point)
        # The test is no part of what `diff="unrolled"` differentiates.
        frozen, point, previous = lax.stop_gradient((self, point, previous))
        estimate, scales = frozen.follow(point, previous)
        return frozen._first_test(point, estimate, scales)._replace(value=value)

    def follow(self, point: PointLike, previous: Previous) -> tuple[CurvatureEstimate, Scales]:
        """What the path up to `point` has shown."""
        size = max_norm(point.x)
        if previous is None:
            floor = _LEAST_TERMS * jnp.minimum(max_norm(point.gradient), 1)
            estimate = CurvatureEstimate(jnp.ones_like(size), jnp.minimum(size, 1), floor)
            return estimate, Scales.at_start(point.x, point.gradient)
        before, measure = previous
        estimate, step = measure.memory, point.x - before.x
        size = jnp.maximum(size, estimate.unit)
        length_squared, curvature = dot(step, step), dot(step, point.gradient - before.gradient)
        # Across a few roundings of x the change in the gradient is only noise.
        resolved = length_squared > (10 * self.eps * size) ** 2
        sensitivity = size * jnp.abs(divide(curvature, length_squared))
        sensitivity = jnp.where(resolved, sensitivity, estimate.sensitivity)
        return estimate._replace(sensitivity=sensitivity), measure.scales.after_step(point.x)

    def errors_at(self, point: PointLike, estimate: CurvatureEstimate) -> Array:
        return self.residual(point, self.natural_step(point, estimate))

    def _first_test(self, point: Point, estimate: CurvatureEstimate, scales: Scales) -> Measure:
        errors = self.errors_at(point, estimate)
        optimality, residual = scales.first_test(lambda weights: max_norm(weights * errors))
        # Along a flat valley, the distance to go is far larger than the terms suggest.
        largest, size = max_norm(errors), max_norm(point.x)
        flatness = jnp.maximum(estimate.sensitivity, estimate.floor / jnp.maximum(size, 1))
        flat = flatness < (_FLAT_IN_DOUBLE if self.is_double else 1)
        distance = jnp.where(flat, divide(largest, jnp.maximum(flatness, largest)), 0)
        optimality = jnp.maximum(optimality, distance)
        # A maximum, on some backends, hides NaN; a sum does not.
        nonfinite = jnp.isnan(dot(point.gradient, point.gradient)) | (largest == jnp.inf)
        optimality, residual = (jnp.where(nonfinite, jnp.nan, v) for v in (optimality, residual))
        far = float(jnp.finfo(self.dtype).max) ** (0.1 if self.is_double else 0.45)
        status = first_status(((size > far) & (point.value < -1), Status.UNBOUNDED))
        return Measure(point.value, optimality, residual, status, estimate, scales)

    def may_be_noise(self, errors: Array, tol: Array) -> Array:
        """Whether the point may have passed the first test only thanks to rounding errors."""
        return max_norm(errors) > tol

    def verify(self, point: PointLike, measure: Measure, tol: Array, stalled: Array) -> Measure:
        errors, scales = self.errors_at(point, measure.memory), measure.scales
        floor = jnp.where(stalled, _LEAST_TERMS, self.eps**2) * jnp.minimum(scales.first, 1)
        noisy = self.may_be_noise(errors, tol)
        verified = self.examine(point.x, point.gradient, scales, tol, stalled, noisy, floor)
        optimality = verified.with_absolute(errors, self.default_tol)
        first = jnp.where(measure.optimality <= tol, measure.optimality, 0)
        return measure._replace(
            optimality=jnp.maximum(optimality, first),
            residual=max_norm(verified.scales.weights * errors),
            scales=verified.scales,
        )
