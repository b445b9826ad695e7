"""Sets that bound each coordinate."""

import math
import operator

import jax
import jax.numpy as jnp

from jaxopt_lite.core import PyTree, broadcast_like, everywhere
from jaxopt_lite.sets.arithmetic import clip, positive_part
from jaxopt_lite.sets.base import Boolean, Requirements, Set, ordered
from jaxopt_lite.sets.vectors import coordinatewise, require_real


class box(Set):
    """The box lower ≤ x ≤ upper.

    Attributes:
        lower: A scalar, an array or a pytree prefix of x. `None` and `-inf` mean no bound.
        upper: Likewise, with `None` or `inf`.

    Examples:
        >>> print(jl.sets.box(0.0, [1.0, None]).project(jnp.array([2.0, 3.0])))
        [1. 3.]
    """

    lower: PyTree = None
    upper: PyTree = None

    separable = True

    def requirements(self) -> Requirements:
        return ordered(self.lower, self.upper)

    def _intersects(self, lower: PyTree, upper: PyTree) -> Boolean:
        below = everywhere(operator.le, self.lower, upper)
        return below & everywhere(operator.le, lower, self.upper)

    def project(self, x: PyTree) -> PyTree:
        require_real(x, self)
        lower = broadcast_like(self.lower, x, "lower", -math.inf)
        upper = broadcast_like(self.upper, x, "upper", math.inf)
        return jax.tree.map(lambda v, *ends: clip(jnp.asarray(v), *ends), x, lower, upper)


class nonnegative(Set):
    """The orthant x ≥ 0.

    Examples:
        >>> print(jl.sets.nonnegative().project(jnp.array([-1.0, 2.0])))
        [0. 2.]
    """

    separable = True

    def _intersects(self, lower: PyTree, upper: PyTree) -> Boolean:
        return everywhere(operator.le, 0, upper)

    def project(self, x: PyTree) -> PyTree:
        require_real(x, self)
        return coordinatewise(positive_part, x)
