"""Balls of the l1, l2 and l∞ norms, and the sphere. All take complex variables."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import PyTree, Scalar, everywhere
from jaxopt_lite.sets.arithmetic import clip, magnitude, nonzero, norm, phase
from jaxopt_lite.sets.base import Boolean, Requirements, Set, at_least_zero, finite
from jaxopt_lite.sets.simplices import onto_simplex
from jaxopt_lite.sets.vectors import coordinatewise, flat_like, flatten, scalar_like


def onto_l1_ball(x: Array, radius: Array) -> Array:
    """Project a vector onto ‖x‖₁ ≤ radius: outside, its magnitudes go onto a simplex."""
    sizes = magnitude(x)
    inside = jnp.sum(sizes) < radius
    return jnp.where(inside, x, phase(x) * onto_simplex(sizes, jnp.where(inside, 0, radius)))


class _Ball(Set):
    radius: Scalar = 1.0
    center: PyTree = 0.0

    def requirements(self) -> Requirements:
        valid = everywhere(lambda radius: radius >= 0, self.radius)
        return {"radius must be ≥ 0, but is negative or NaN.": valid} | finite(center=self.center)


class l2_ball(_Ball):
    """The Euclidean ball ‖x − center‖₂ ≤ radius, over all entries of x together.

    Attributes:
        radius: A scalar.
        center: A scalar, an array or a pytree prefix of x.

    Examples:
        >>> print(jl.sets.l2_ball(2.5).project(jnp.array([3.0, 4.0])))
        [1.5 2. ]
    """

    def project(self, x: PyTree) -> PyTree:
        flat, restore = flatten(x)
        center = flat_like(self.center, x, "center")
        radius = scalar_like(self.radius, flat, "radius")
        distance = norm(flat - center)
        inside = distance < radius
        scale = jnp.where(inside, 0, radius) / jnp.where(inside, 1, nonzero(distance))
        return restore(jnp.where(inside, flat, center + scale * (flat - center)))


class l1_ball(_Ball):
    """The ball ‖x − center‖₁ ≤ radius, over all entries of x together.

    Attributes:
        radius: A scalar.
        center: A scalar, an array or a pytree prefix of x.

    Examples:
        >>> print(jl.sets.l1_ball().project(jnp.array([1.0, -0.5, 0.125])))
        [ 0.75 -0.25  0.  ]

    References:
        Duchi, Shalev-Shwartz, Singer and Chandra, "Efficient projections onto the l1-ball for
        learning in high dimensions", 2008.
    """

    def project(self, x: PyTree) -> PyTree:
        flat, restore = flatten(x)
        center = flat_like(self.center, x, "center")
        radius = scalar_like(self.radius, flat, "radius")
        return restore(center + onto_l1_ball(flat - center, radius))


class linf_ball(_Ball):
    """The ball |xᵢ − centerᵢ| ≤ radiusᵢ.

    Attributes:
        radius: A scalar, an array or a pytree prefix of x.
        center: Likewise.

    Examples:
        >>> print(jl.sets.linf_ball().project(jnp.array([3.0, -0.5])))
        [ 1.  -0.5]
    """

    separable = True

    def _intersects(self, lower: PyTree, upper: PyTree) -> Boolean:
        below = everywhere(lambda c, r, high: c - r <= high, self.center, self.radius, upper)
        return below & everywhere(lambda c, r, low: low <= c + r, self.center, self.radius, lower)

    def project(self, x: PyTree) -> PyTree:
        def limit(v: Array, radius: Array, center: Array) -> Array:
            if not jnp.iscomplexobj(v):
                return clip(v, center - radius, center + radius)
            inside = jnp.abs(v - center) < radius
            return jnp.where(inside, v, center + jnp.where(inside, 0, radius) * phase(v - center))

        return coordinatewise(limit, x, radius=self.radius, center=self.center)


class sphere(_Ball):
    """The sphere ‖x − center‖₂ = radius. It is not convex, so solutions on it are local.

    The center itself, to which all points are equally near, goes along the first coordinate.

    Attributes:
        radius: A scalar.
        center: A scalar, an array or a pytree prefix of x.

    Examples:
        >>> print(jl.sets.sphere(10.0).project(jnp.array([3.0, 4.0])))
        [6. 8.]
    """

    def requirements(self) -> Requirements:
        return at_least_zero(radius=self.radius) | finite(center=self.center)

    def project(self, x: PyTree) -> PyTree:
        flat, restore = flatten(x)
        center = flat_like(self.center, x, "center")
        offset = jnp.where(jnp.all(flat == center), jnp.arange(flat.size) == 0, flat - center)
        return restore(center + scalar_like(self.radius, flat, "radius") / norm(offset) * offset)
