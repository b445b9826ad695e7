"""The two polyhedral cones."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.cones.base import Cone


class zero(Cone):
    """The cone {0} of n entries, whose rows are equalities.

    Examples:
        >>> print(jl.cones.zero(2).project(jnp.ones(2)))
        [0. 0.]
    """

    def project(self, v: Array) -> Array:
        return jnp.zeros_like(v)


class nonnegative(Cone):
    """The cone s ≥ 0 of n entries, whose rows are inequalities.

    Examples:
        >>> print(jl.cones.nonnegative(2).project(jnp.array([-1.0, 2.0])))
        [0. 2.]
    """

    def project(self, v: Array) -> Array:
        return jnp.where(v <= 0, 0, v)
