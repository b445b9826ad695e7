"""Minimise a function of one real variable: the optimality conditions."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Scalar, Status, derived, first_status
from jaxopt_lite.engine import Form, Measure
from jaxopt_lite.problems.minimization.form import Minimization
from jaxopt_lite.problems.stationarity import Previous

# Three distinct points, and a fourth between them, need this many roundings of x.
_NARROWEST = 16
# A minimum far nearer to zero than the bracket is wide is measured in this many times its size.
_NEAR_ZERO = 100


class Enclosure(NamedTuple):
    """The best point, and the nearest on each side beyond which the search need not look."""

    x: Array  # a vector of one entry
    value: Array
    lower: Array  # −inf or inf until such a point is found
    upper: Array


class Univariate(Minimization):
    """Solved when a narrow interval encloses a local minimum. That needs no derivative."""

    ends: Array = derived()  # of the user's bracket

    kind = "one-variable"
    default_method = "brent"

    def valid(self) -> Array:
        return super().valid() & jnp.all(jnp.isfinite(self.ends))

    @property
    def span(self) -> Array:
        """The width of the user's bracket, or a width to suit it if it is one point."""
        width = self.ends[1] - self.ends[0]
        return jnp.where(width > 0, width, jnp.maximum(jnp.abs(self.ends[0]), 1))

    def unit(self, x: Array) -> Array:
        """What the width of an enclosure is measured in."""
        size = jnp.minimum(jnp.maximum(jnp.abs(x), 1), self.span)
        size = jnp.clip(_NEAR_ZERO * jnp.abs(x), self.eps * size, size)
        return jnp.maximum(size, jnp.abs(x) * (_NARROWEST * self.eps / self.default_tol))

    def measure(self, point: Enclosure, previous: Previous, tol: Scalar) -> Measure:
        frozen, (x, value, lower, upper) = lax.stop_gradient((self, point))
        width, largest = upper - lower, jnp.finfo(self.dtype).max
        diverged = jnp.isinf(width) & (jnp.abs(x[0]) > largest**0.5)
        status = first_status((diverged, Status.UNBOUNDED))
        return Measure(point.value, width / frozen.unit(x[0]), jnp.minimum(width, largest), status)

    verify = Form.verify

    # Derivatives of the solution. Methods land on a bound exactly, so no step is needed to tell.

    def unknowns(self, point: Enclosure, measure: Measure) -> tuple[Self, Array]:
        return self.replace(step_size=jnp.zeros((), self.dtype)), point.x

    def conditions(self, z: Array) -> Array:
        if self.bounds is None:
            return self.gradient(z)
        at_bound = (z <= self.bounds.lower) | (z >= self.bounds.upper)
        return jnp.where(at_bound, z - self.bounds.clip(z), self.gradient(z))
