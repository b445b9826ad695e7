"""Linear systems Ax = b, where A is a matrix or a function."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.core import Scalar, static
from jaxopt_lite.engine import Measure
from jaxopt_lite.linalg import Map, divide, max_norm
from jaxopt_lite.problems.equations.form import Point, System
from jaxopt_lite.problems.scales import Scales

# A backward-stable solve leaves a residual of a few roundings of |A||x|.
_ROUNDINGS = 4


class Linear(System):
    """The first test is on ‖Ax − b‖∞ / ‖b‖∞, unless the rounding of Ax needs a larger divisor."""

    b: Array
    symmetric: bool = static(default=True)

    @property
    def kind(self) -> str:
        return "symmetric linear" if self.symmetric else "nonsymmetric linear"

    @property
    def default_method(self) -> str:
        return "conjugate_gradient" if self.symmetric else super().default_method

    def product(self, v: Array) -> Array:
        return super().residual(v)

    def residual(self, x: Array) -> Array:
        return self.product(x) - self.b

    def jacobian_product(self, x: Array) -> Map:
        return self.product

    def _test_vector(self, frequency: float) -> Array:
        index = np.arange(1, self.size + 1)
        return jnp.sin(frequency * jnp.asarray(index**1.5 % (2 * np.pi), self.dtype))

    def valid(self) -> Array:
        if not self.symmetric:
            return jnp.bool(True)
        # A false claim of symmetry would spoil the derivatives without a sign.
        u, v = self._test_vector(1), self._test_vector(2)
        first, second = u * self.product(v), v * self.product(u)
        size = jnp.sum(jnp.abs(first) + jnp.abs(second)) / self.size**0.5
        return ~(jnp.abs(jnp.sum(first - second)) > 10 * self.eps**0.5 * size)

    def measure(self, point: Point, previous: tuple[Point, Measure] | None, tol: Scalar) -> Measure:
        b, at, previous, tol = lax.stop_gradient((self.b, point, previous, tol))
        if previous is None:
            size, scales = max_norm(b), Scales.at_start(at.x, at.residual)
        else:
            size, scales = previous[1].memory, previous[1].scales.after_step(at.x)
        error = self._error(at)
        optimality = divide(error, size, error)
        # Until they expire, the terms from a verification that failed put off the next.
        own = max_norm(divide(at.residual, self.margin(tol) * scales.terms))
        optimality = jnp.maximum(optimality, jnp.where(scales.updates < scales.expiry, own, 0))
        return Measure(self._error(point), optimality, error, None, size, scales)

    def verify(self, point: Point, measure: Measure, tol: Array, stalled: Array) -> Measure:
        # A method may update its residual by a recurrence, which drifts from the truth.
        point, b = self.evaluate(point.x), max_norm(self.b)
        terms = max_norm(self.product(point.x * jnp.sign(self._test_vector(1))))
        # If rounding could hide a good part of b, x is no solution at all.
        rounding = jnp.minimum(_ROUNDINGS * self.eps * terms, self.eps**0.25 * b)
        size, error = jnp.maximum(b, rounding / self.default_tol), self._error(point)
        verdict = self.examine(point.x, point.residual, measure.scales, tol, stalled, size > b)
        optimality = jnp.maximum(divide(error, size, error), verdict.optimality)
        return Measure(error, optimality, error, None, size, verdict.scales)
