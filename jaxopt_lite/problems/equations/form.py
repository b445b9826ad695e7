"""Systems of equations F(x) = 0, and the stopping rule that they share.

optimality = maxᵢ |Fᵢ| / scaleᵢ. An equation of ordinary size has the scale 1. A flat one has a
smaller scale, so that multiplying it by 1e-8 does not make a poor point a root; one whose rounding
error exceeds the default tolerance has a larger. Both are found by a few probes around the point,
made only when a solve is about to end.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.core.layout import Layout
from jaxopt_lite.core.struct import Scalar, static
from jaxopt_lite.engine.closure import Closure
from jaxopt_lite.engine.form import Form, Measure, Outputs
from jaxopt_lite.linalg.jacobians import linearise, value_and_columns
from jaxopt_lite.linalg.products import Map, divide, max_norm

# Up to here, forming and factorising the Jacobian is quick, and surer than a Krylov solver.
DENSE_UNKNOWNS = 500
# An equation is flat if moving x by its own size would change it by less than this.
_FLAT = 0.1
# Wide probes find the slopes; narrow ones, of these many roundings, find the rounding errors.
_WIDE_PROBES, _NARROW_PROBES = 3, (3.0, 5.0, 7.0, 9.0)
# At a jump or a pole a narrow probe changes F nearly as much as a wide one. That is not rounding.
_JUMP = 0.1


class Point(NamedTuple):
    x: Array
    residual: Array  # F(x)


class Gauge(NamedTuple):
    scale: Array  # of each equation
    unit: Array  # the least size of x: that of the start, or 1 if that is less
    slope: Array  # a fading record of ‖ΔF‖ / ‖Δx‖


class System(Form):
    """As many equations as unknowns."""

    function: Closure
    image: Layout = static()  # of the function's result
    has_aux: bool = static(default=False)

    @property
    def kind(self) -> str:
        return "root-finding"

    @property
    def default_method(self) -> str:
        return "newton" if self.size <= DENSE_UNKNOWNS else "newton_cg"

    def residual(self, x: Array) -> Array:
        result = self.function(self.layout.unflatten(x))
        return self.image.flatten(result[0] if self.has_aux else result, self.dtype)

    def evaluate(self, x: Array) -> Point:
        return Point(x, self.residual(x))

    def jacobian(self, x: Array) -> Array:
        return value_and_columns(self.residual, x, self.function.program.reverse_only)[1].T

    def jacobian_product(self, x: Array) -> Map:
        return linearise(self.residual, x, self.function.program.reverse_only)[1]

    def confine(self, x: Array) -> Array:
        """A point near `x` where the function may be evaluated."""
        return x

    # When to stop.

    def violation(self, point: Any, scale: Array) -> Array:
        """How far each equation is from holding, in units of `scale`."""
        return divide(point.residual, scale, jnp.where(point.residual == 0, 0, jnp.inf))

    def progress(self, point: Any, error: Array) -> Array:
        """What falls as the solve gets on."""
        return error

    def measure(self, point: Any, previous: tuple[Any, Measure] | None, tol: Scalar) -> Measure:
        still, point_now, previous, tol = lax.stop_gradient((self, point, previous, tol))
        size = max_norm(point_now.x)
        if previous is None:
            gauge = Gauge(jnp.ones_like(point_now.x), jnp.minimum(size, 1), jnp.zeros_like(size))
        else:
            before, gauge = previous[0], previous[1].memory
            rise, run = point_now.residual - before.residual, point_now.x - before.x
            slope = jnp.nan_to_num(divide(max_norm(rise), max_norm(run)), posinf=0)
            gauge = gauge._replace(slope=jnp.maximum(slope, gauge.slope / 2))
        measure = still._judge(point_now, gauge)
        rounding = _NARROW_PROBES[-1] * self.eps * jnp.maximum(size, gauge.unit) * gauge.slope
        ending = (measure.optimality <= tol) | (measure.value <= rounding)
        measure = control.when(ending, lambda m: still.appeal(point_now, m), measure)
        return measure._replace(value=self._error(point))

    def _error(self, point: Any) -> Array:
        error = jnp.abs(self.violation(point, jnp.ones_like(point.x)))
        # A maximum, on some backends, hides NaN.
        return jnp.where(jnp.any(jnp.isnan(point.residual)), jnp.nan, max_norm(error))

    def _judge(self, point: Any, gauge: Gauge) -> Measure:
        error = self._error(point)
        optimality = jnp.where(
            jnp.isnan(error), error, max_norm(self.violation(point, gauge.scale))
        )
        return Measure(error, optimality, self.progress(point, error), None, gauge)

    def review(self, point: Any, measure: Measure, tol: Array, stalled: Array) -> Measure:
        return control.when(stalled, lambda m: self.appeal(point, m), measure)

    def appeal(self, point: Any, measure: Measure) -> Measure:
        gauge, x = measure.memory, point.x
        unit = jnp.maximum(gauge.unit, jnp.minimum(max_norm(x), 1))
        size = jnp.maximum(jnp.abs(x), jnp.where(unit > 0, unit, 1))
        wide = self.eps ** (1 / 3)
        shares = jnp.array([wide] * _WIDE_PROBES + [k * self.eps for k in _NARROW_PROBES], x.dtype)
        index = jnp.arange(1, self.size + 1, dtype=x.dtype)

        def probe(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            # Irregular signs and lengths, so that no equation's terms cancel in every probe.
            wave = jnp.sin((i.astype(x.dtype) + 2) * index * jnp.sqrt(index))
            move = shares[i] * size * (wave + jnp.sign(wave)) / 2
            at = self.confine(jnp.where(self.confine(x + move) == x + move, x + move, x - move))
            change = jnp.nan_to_num(jnp.abs(self.residual(at) - point.residual), posinf=0)
            return (
                jnp.maximum(found[0], jnp.where(i < _WIDE_PROBES, change, 0)),
                jnp.maximum(found[1], jnp.where(i < _WIDE_PROBES, 0, change)),
            )

        start = jax.tree.map(jnp.zeros_like, (x, x))
        far, near = control.fori_loop(0, len(shares), probe, start)
        rounding = jnp.where(near <= _JUMP * far, near, 0)
        scale = jnp.maximum(jnp.minimum(far / (wide * _FLAT), 1), rounding / self.default_tol)
        return self._judge(point, gauge._replace(scale=scale))

    # Derivatives of the solution.

    def conditions(self, z: Array) -> Array:
        return self.residual(z)

    def envelope(self, z: Array) -> Callable[[Self], Array]:
        return lambda moved: jnp.zeros((), self.dtype)  # The value is zero at every root.

    def outputs(self, z: Array, point: Any, status: Array) -> Outputs:
        x = self.layout.unflatten(z)
        return Outputs(x, self.function(x)[1] if self.has_aux else None)


class FixedPoint(System):
    """g(x) = x, as F(x) = x − g(x)."""

    @property
    def kind(self) -> str:
        return "fixed-point"

    @property
    def default_method(self) -> str:
        return "anderson"

    def residual(self, x: Array) -> Array:
        return x - super().residual(x)


class Confined(System):
    """A system whose function is never evaluated outside `bounds`."""

    bounds: Any = None

    def valid(self) -> Array:
        return self.bounds.valid()

    def confine(self, x: Array) -> Array:
        return self.bounds.clip(x)
