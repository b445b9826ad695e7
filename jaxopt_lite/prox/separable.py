"""Terms that are sums over coordinates. Every parameter may differ by coordinate."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.struct import PyTree, static
from jaxopt_lite.prox.base import Term
from jaxopt_lite.sets.base import Requirements, at_least_zero
from jaxopt_lite.sets.vectors import (
    coordinatewise,
    magnitude,
    positive_part,
    require_real,
    soft_threshold,
    sum_entries,
)


class l1(Term):
    """The Lasso penalty Σ weightᵢ·|xᵢ|."""

    weight: PyTree = 1.0
    nonnegative: bool = static(default=False)

    @property
    def separable(self) -> bool:
        return True

    def requirements(self) -> Requirements:
        return at_least_zero(weight=self.weight)

    def value(self, x: PyTree) -> Array:
        return sum_entries(coordinatewise(lambda v, w: w * magnitude(v), x, weight=self.weight))

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        if self.nonnegative:
            require_real(x, self)

        def shrink(v: Array, step: Array, weight: Array) -> Array:
            if self.nonnegative:
                return positive_part(v - step * weight)
            return soft_threshold(v, jnp.multiply(step, weight))

        return coordinatewise(shrink, x, step=step, weight=self.weight)
