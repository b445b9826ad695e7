"""The stopping rule for a method that knows only values.

A gradient that is missing, zero or wrong can certify nothing. What values can show is that a
search, begun afresh at full size, closed in on the point where it began.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.engine.form import Measure


class Sampled(NamedTuple):
    x: Array
    value: Array
    diameter: Array  # the relative size of the region to which the search has narrowed
    distance: Array  # the relative distance over which it has found lower values since it began

    def measure(self) -> Measure:
        return Measure(self.value, jnp.maximum(self.diameter, self.distance), self.diameter)
