"""The stopping rule for problems that are solved when a gradient-like residual vanishes.

The first test bounds the residual itself, or in a flat valley the distance that it implies. The
second, in `scales`, bounds each entry by its own terms, so that tiny units do not turn a poor point
into a solution. After a stall both allow for the gradient's rounding error.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.core.struct import Scalar
from jaxopt_lite.engine.form import Measure
from jaxopt_lite.linalg.products import divide, dot, max_norm, or_one
from jaxopt_lite.problems.scales import Probed, Scales

# Towards an infimum, such as that of e⁻ˣ, a gradient's terms vanish with it. They count as at least
# this share of its first value after a stall, and as eps² of that before.
_LEAST_TERMS = 1e-6
# In float64 the plain test leaves digits to spare, so only a sensitivity below this tightens it.
_FLAT_IN_DOUBLE = 1e-3


class Gauge(NamedTuple):
    sensitivity: Array  # curvature × size of x: how the gradient changes if x moves by that size
    unit: Array  # the least size of x: that of the start, or 1 if that is less
    floor: Array  # the least sensitivity that counts, since at the minimum of x⁴ it vanishes


class Stationary(Probed):
    """A problem whose points have `x`, `value` and `gradient`."""

    descends = True

    def evaluate(self, x: Array) -> Any:
        raise NotImplementedError

    def rows(self, z: Array) -> Array:
        return self.evaluate(z).gradient

    def objective(self, point: Any) -> Array:
        """The value that the user sees."""
        return point.value

    def residual(self, point: Any, step_size: Array) -> Array:
        """The gradient, or with constraints the gradient mapping for this step."""
        return point.gradient

    @property
    def is_constrained(self) -> bool:
        """Whether `residual` depends on the step."""
        return False

    def natural_step(self, point: Any, gauge: Gauge) -> Array:
        """A gradient step that moves x by no more than half its size."""
        size = jnp.maximum(max_norm(point.x), gauge.unit)
        slope = 2 * jnp.maximum(max_norm(point.gradient), gauge.sensitivity)
        return lax.stop_gradient(or_one(size) / or_one(slope))

    def measure(self, point: Any, previous: tuple[Any, Measure] | None, tol: Scalar) -> Measure:
        value = self.objective(point)
        # The test is no part of what `diff="unrolled"` differentiates.
        still, point, previous = lax.stop_gradient((self, point, previous))
        gauge, scales = still.follow(point, previous)
        return still._judge(point, gauge, scales)._replace(value=value)

    def follow(self, point: Any, previous: tuple[Any, Measure] | None) -> tuple[Gauge, Scales]:
        """What the path up to `point` has shown."""
        size = max_norm(point.x)
        if previous is None:
            floor = _LEAST_TERMS * jnp.minimum(max_norm(point.gradient), 1)
            gauge = Gauge(jnp.ones_like(size), jnp.minimum(size, 1), floor)
            return gauge, Scales.at_start(point.x, point.gradient)
        before, measure = previous
        gauge, step = measure.memory, point.x - before.x
        size = jnp.maximum(size, gauge.unit)
        length_squared, bend = dot(step, step), dot(step, point.gradient - before.gradient)
        # Across a few roundings of x the change in the gradient is only noise.
        resolved = length_squared > (10 * self.eps * size) ** 2
        sensitivity = size * jnp.abs(divide(bend, length_squared))
        gauge = gauge._replace(sensitivity=jnp.where(resolved, sensitivity, gauge.sensitivity))
        return gauge, measure.scales.after_step(point.x)

    def _errors_at(self, point: Any, gauge: Gauge) -> Array:
        return self.residual(point, self.natural_step(point, gauge))

    def _judge(self, point: Any, gauge: Gauge, scales: Scales) -> Measure:
        errors = self._errors_at(point, gauge)
        optimality, residual = scales.first_test(lambda weights: max_norm(weights * errors))
        # Along a flat valley, the distance to go is far larger than the terms suggest.
        largest, size = max_norm(errors), max_norm(point.x)
        flatness = jnp.maximum(gauge.sensitivity, gauge.floor / jnp.maximum(size, 1))
        flat = flatness < (_FLAT_IN_DOUBLE if self.is_double else 1)
        distance = jnp.where(flat, divide(largest, jnp.maximum(flatness, largest)), 0)
        optimality = jnp.maximum(optimality, distance)
        # A maximum, on some backends, hides NaN; a sum does not.
        broken = jnp.isnan(dot(point.gradient, point.gradient)) | (largest == jnp.inf)
        optimality, residual = (jnp.where(broken, jnp.nan, v) for v in (optimality, residual))
        far = float(jnp.finfo(self.dtype).max) ** (0.1 if self.is_double else 0.45)
        status = first_status(((size > far) & (point.value < -1), Status.UNBOUNDED))
        return Measure(point.value, optimality, residual, status, gauge, scales)

    def may_be_noise(self, errors: Array, tol: Array) -> Array:
        """Whether the point may have passed the first test only thanks to rounding errors."""
        return max_norm(errors) > tol

    def verify(self, point: Any, measure: Measure, tol: Array, stalled: Array) -> Measure:
        errors, scales = self._errors_at(point, measure.memory), measure.scales
        floor = jnp.where(stalled, _LEAST_TERMS, self.eps**2) * jnp.minimum(scales.first, 1)
        noisy = self.may_be_noise(errors, tol)
        verdict = self.examine(point.x, point.gradient, scales, tol, stalled, noisy, floor)
        optimality = verdict.with_absolute(errors, self.default_tol)
        first = jnp.where(measure.optimality <= tol, measure.optimality, 0)
        return measure._replace(
            optimality=jnp.maximum(optimality, first),
            residual=max_norm(verdict.scales.weights * errors),
            scales=verdict.scales,
        )
