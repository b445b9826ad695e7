"""The hyperplane and the halfspace."""

import math

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import PyTree, Scalar, everywhere
from jaxopt_lite.linalg import dot
from jaxopt_lite.sets.arithmetic import nonzero, norm, positive_part
from jaxopt_lite.sets.base import Boolean, Requirements, Set, finite
from jaxopt_lite.sets.vectors import flat_like, flatten, scalar_like


class _Plane(Set):
    normal: PyTree
    offset: Scalar = 0.0

    def _has_normal(self) -> Boolean:
        return ~everywhere(lambda normal: normal == 0, self.normal)

    def _violation(self, distance: Array) -> Array:
        """By how much a point at a signed `distance` above the plane misses the set."""
        return distance

    def project(self, x: PyTree) -> PyTree:
        flat, restore = flatten(x)
        normal = flat_like(self.normal, x, "normal")
        length = nonzero(norm(normal))
        offset = scalar_like(self.offset, flat, "offset")
        absent = offset == math.inf
        distance = dot(normal.conj() / length, flat).real - jnp.where(absent, 0, offset) / length
        distance, direction = jnp.where(absent, 0, distance), normal / length
        return restore(flat - self._violation(distance) * direction)


class hyperplane(_Plane):
    """The hyperplane normal·x = offset (its real part, for complex x).

    Attributes:
        normal: A scalar, an array or a pytree prefix of x.
        offset: A scalar.

    Examples:
        >>> print(jl.sets.hyperplane([1.0, 1.0], 1.0).project(jnp.array([2.0, 2.0])).round(2))
        [0.5 0.5]
    """

    def requirements(self) -> Requirements:
        nonempty = self._has_normal() | everywhere(lambda offset: offset == 0, self.offset)
        empty = "the set is empty: normal is zero but offset is not."
        return finite(normal=self.normal, offset=self.offset) | {empty: nonempty}


class halfspace(_Plane):
    """The halfspace normal·x ≤ offset (its real part, for complex x).

    Attributes:
        normal: A scalar, an array or a pytree prefix of x.
        offset: A scalar; `inf` makes it the whole space.

    Examples:
        >>> print(jl.sets.halfspace([1.0, 0.0], 1.0).project(jnp.array([3.0, 2.0])))
        [1. 2.]
    """

    def requirements(self) -> Requirements:
        nonempty = self._has_normal() | everywhere(lambda offset: offset >= 0, self.offset)
        return finite(normal=self.normal) | {
            "offset must not be -inf or NaN.": everywhere(lambda v: v > -math.inf, self.offset),
            "the set is empty: normal is zero and offset is negative.": nonempty,
        }

    def _violation(self, distance: Array) -> Array:
        return positive_part(distance)
