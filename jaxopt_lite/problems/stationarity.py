"""The stopping rule for problems that are solved when a gradient-like residual vanishes.

optimality = ‖residual‖∞ / scale. For an objective of ordinary size the scale is 1. It shrinks
where the objective is very flat, so that multiplying by 1e-8 does not turn a poor point into a
solution; flatness is measured at the point, so that a steep start does not loosen the test. It
grows only after a stall, to the size of the gradient's own rounding error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.core.struct import Scalar
from jaxopt_lite.engine.form import Form, Measure
from jaxopt_lite.linalg.products import divide, dot, max_norm

# In float64 the plain test leaves digits to spare, so only a sensitivity below this tightens it.
_FLAT_IN_DOUBLE = 1e-3
# At a degenerate minimum, such as that of x⁴, the curvature vanishes; the scale must not.
_LEAST_SCALE = 1e-6
# Where x is this many times larger than the value, even a tiny gradient still leads far down.
_FAR = 1e3
# Probes move x by this share of its size to find the curvature, and by these many roundings to
# find the gradient's error.
_CURVATURE_PROBE = 1e-3
_ROUNDING_PROBES = (2.0, 3.0, 4.0, 5.0)
# A small coordinate may be the difference of terms this much larger, and carry their rounding.
# Beyond that it has a scale of its own, unless it is zero to within that rounding.
_CANCELLATION = 1e3
# Steps couple the coordinates, so none can be driven far below the error of the noisiest.
_SHARED_ERROR = 1e-2


class Gauge(NamedTuple):
    sensitivity: Array  # curvature × size of x: how the gradient changes if x moves by that size
    unit: Array  # the least size of x: that of the start, or 1 if that is less
    floor: Array  # the least scale


class Stationary(Form):
    """A problem whose points have `x`, `value` and `gradient`."""

    descends = True

    def evaluate(self, x: Array) -> Any:
        raise NotImplementedError

    def objective(self, point: Any) -> Array:
        """The value that the user sees."""
        return point.value

    def residual(self, point: Any, step_size: Array) -> Array:
        """The gradient, or with constraints the gradient mapping for this step."""
        return point.gradient

    def confine(self, x: Array) -> Array:
        """A point near `x` where the function may be evaluated."""
        return x

    def natural_step(self, point: Any, gauge: Gauge) -> Array:
        """A gradient step that moves x by no more than half its size."""
        size = jnp.maximum(max_norm(point.x), gauge.unit)
        force = 2 * jnp.maximum(max_norm(point.gradient), gauge.sensitivity)
        return lax.stop_gradient(jnp.where(size > 0, size, 1) / jnp.where(force > 0, force, 1))

    def measure(self, point: Any, previous: tuple[Any, Measure] | None, tol: Scalar) -> Measure:
        value = self.objective(point)
        # The test is no part of what `diff="unrolled"` differentiates.
        still, point, previous = lax.stop_gradient((self, point, previous))
        if previous is None:
            measure = still._measure_start(point, lax.stop_gradient(tol))
        else:
            measure = still._measure_step(point, *previous)
        return measure._replace(value=value)

    def _measure_start(self, point: Any, tol: Scalar) -> Measure:
        one, steepness = jnp.ones((), self.dtype), max_norm(point.gradient)
        unit = jnp.minimum(max_norm(point.x), 1)
        gauge = Gauge(one, unit, _LEAST_SCALE * jnp.minimum(steepness, 1))
        measure = self._judge(point, gauge, jnp.sum(point.gradient))
        # With no step behind it, a start that looks stationary needs probes to show its scale.
        return control.when(measure.residual <= tol, lambda m: self.appeal(point, m), measure)

    def _measure_step(self, point: Any, before: Any, measure: Measure) -> Measure:
        gauge = measure.memory
        step = point.x - before.x
        size = jnp.maximum(max_norm(point.x), gauge.unit)
        length_squared, bend = dot(step, step), dot(step, point.gradient - before.gradient)
        # Across a few roundings of x the change in the gradient is only noise.
        resolved = length_squared > (10 * self.eps * size) ** 2
        sensitivity = size * jnp.abs(divide(bend, length_squared))
        gauge = gauge._replace(sensitivity=jnp.where(resolved, sensitivity, gauge.sensitivity))
        return self._judge(point, gauge, bend)

    def _scale(self, point: Any, gauge: Gauge, residual: Array) -> Array:
        size = jnp.maximum(max_norm(point.x), 1)
        scale = jnp.maximum(jnp.maximum(gauge.sensitivity, residual), gauge.floor / size)
        scale = jnp.where(scale < (_FLAT_IN_DOUBLE if self.is_double else 1), scale, 1)
        return jnp.minimum(scale, _FAR * jnp.maximum(jnp.abs(point.value), 1) / size)

    def _judge(self, point: Any, gauge: Gauge, witness: Array) -> Measure:
        """`witness` is a sum over the gradient: a maximum, on some backends, hides NaN."""
        residual = max_norm(self.residual(point, self.natural_step(point, gauge)))
        residual = jnp.where(jnp.isnan(witness), jnp.nan, residual)
        optimality = divide(residual, self._scale(point, gauge, residual))
        far = float(jnp.finfo(self.dtype).max) ** (0.1 if self.is_double else 0.45)
        status = first_status(((max_norm(point.x) > far) & (point.value < -1), Status.UNBOUNDED))
        return Measure(point.value, optimality, residual, status, gauge)

    def review(self, point: Any, measure: Measure, tol: Array, stalled: Array) -> Measure:
        return control.when(stalled, lambda m: self.appeal(point, m), measure)

    def appeal(self, point: Any, measure: Measure) -> Measure:
        magnitude = jnp.abs(point.x)
        size = jnp.maximum(magnitude, 1)
        is_zero = magnitude <= _CANCELLATION * self.eps
        grain = jnp.where(is_zero, size, jnp.minimum(size, _CANCELLATION * magnitude))
        shares = jnp.array(
            [_CURVATURE_PROBE] + [k * self.eps for k in _ROUNDING_PROBES], self.dtype
        )

        def probe(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            signs = jnp.sign(jnp.sin((i + 2.0) * jnp.arange(1, self.size + 1))).astype(self.dtype)
            move = shares[i] * jnp.where(i == 0, size, grain) * signs
            gradient = self.evaluate(self.confine(point.x + move)).gradient
            change = jnp.nan_to_num(jnp.abs(gradient - point.gradient), posinf=0)
            sensitivity, error = found
            return (
                jnp.where(i == 0, max_norm(change) / _CURVATURE_PROBE, sensitivity),
                jnp.where(i == 0, error, jnp.maximum(error, change)),
            )

        start = jax.tree.map(jnp.zeros_like, (measure.residual, point.gradient))
        sensitivity, error = control.fori_loop(0, len(shares), probe, start)
        gauge = measure.memory._replace(sensitivity=sensitivity)
        residual = jnp.abs(self.residual(point, self.natural_step(point, gauge)))
        # A kink also changes the gradient across one rounding, but by far more than this cap.
        rounding = jnp.minimum(
            (error + _SHARED_ERROR * max_norm(error)) / self.default_tol, sensitivity
        )
        scale = jnp.maximum(self._scale(point, gauge, max_norm(residual)), rounding)
        return measure._replace(optimality=max_norm(divide(residual, scale)), memory=gauge)
