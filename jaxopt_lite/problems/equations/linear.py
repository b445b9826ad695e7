"""Linear systems Ax = b, where A is a matrix or a function."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.core.struct import Scalar, static
from jaxopt_lite.engine.form import Measure
from jaxopt_lite.linalg.products import Map, divide, max_norm
from jaxopt_lite.problems.equations.form import Point, System

# A backward-stable solve leaves a residual of a few roundings of |A||x|.
_ROUNDINGS = 4


class Linear(System):
    """optimality = ‖Ax − b‖∞ / ‖b‖∞, unless the rounding error of Ax needs a larger divisor."""

    b: Any = None
    is_symmetric: bool = static(default=True)

    @property
    def kind(self) -> str:
        return "symmetric linear" if self.is_symmetric else "nonsymmetric linear"

    @property
    def default_method(self) -> str:
        return "conjugate_gradient" if self.is_symmetric else super().default_method

    @property
    def symmetric(self) -> bool:
        return self.is_symmetric

    def product(self, v: Array) -> Array:
        return super().residual(v)

    def residual(self, x: Array) -> Array:
        return self.product(x) - self.b

    def jacobian_product(self, x: Array) -> Map:
        return self.product

    def _wave(self, frequency: float) -> Array:
        index = np.arange(1, self.size + 1)
        return jnp.sin(frequency * jnp.asarray(index**1.5 % (2 * np.pi), self.dtype))

    def valid(self) -> Array:
        if not self.is_symmetric:
            return jnp.bool(True)
        # A false claim of symmetry would spoil the derivatives without a sign.
        u, v = self._wave(1), self._wave(2)
        first, second = u * self.product(v), v * self.product(u)
        size = jnp.sum(jnp.abs(first) + jnp.abs(second)) / self.size**0.5
        return ~(jnp.abs(jnp.sum(first - second)) > 10 * self.eps**0.5 * size)

    def measure(self, point: Point, previous: tuple[Any, Measure] | None, tol: Scalar) -> Measure:
        still, at, tol = lax.stop_gradient((self, point, tol))
        scale = max_norm(still.b) if previous is None else previous[1].memory
        measure = still._relative(at, scale)
        # A method may update its residual by a recurrence, which drifts from the truth.
        measure = control.when(measure.optimality <= tol, lambda m: still.appeal(at, m), measure)
        return measure._replace(value=self._error(point))

    def _relative(self, point: Point, scale: Array) -> Measure:
        error = self._error(point)
        return Measure(error, divide(error, scale, error), error, None, scale)

    def appeal(self, point: Point, measure: Measure) -> Measure:
        size = max_norm(self.product(point.x * jnp.sign(self._wave(1))))
        rounding = _ROUNDINGS * self.eps * size
        # If rounding could hide a good part of b, x is no solution at all.
        rounding = jnp.minimum(rounding, self.eps**0.25 * max_norm(self.b))
        scale = jnp.maximum(max_norm(self.b), rounding / self.default_tol)
        return self._relative(self.evaluate(point.x), scale)
