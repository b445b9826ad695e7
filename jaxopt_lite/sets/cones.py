"""The second-order and positive semidefinite cones."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.struct import PyTree
from jaxopt_lite.linalg.spectral import positive_semidefinite_part
from jaxopt_lite.sets.base import Set
from jaxopt_lite.sets.vectors import coordinatewise, flatten, nonzero, norm, require_real


class second_order_cone(Set):
    """The cone ‖v‖₂ ≤ t, where t is the first entry of x and v is the rest; x may be `(t, v)`.

    Examples:
        >>> print(jl.sets.second_order_cone().project(jnp.array([0.0, 2.0])))
        [1. 1.]
    """

    def project(self, x: PyTree) -> PyTree:
        require_real(x, self)
        flat, restore = flatten(x)
        height, length = flat[0], norm(flat[1:])
        edge = (height + length) / 2 * (flat / nonzero(length)).at[0].set(1)
        return restore(jnp.where(length <= -height, 0, jnp.where(length < height, flat, edge)))


class psd_cone(Set):
    """Symmetric (or Hermitian) positive semidefinite matrices, on the last two axes of each leaf.

    Examples:
        >>> print(jl.sets.psd_cone().project(jnp.array([[0.0, 2.0], [2.0, 0.0]])).round(2))
        [[1. 1.]
         [1. 1.]]
    """

    def project(self, x: PyTree) -> PyTree:
        def nearest(leaf: Array) -> Array:
            if leaf.ndim < 2 or leaf.shape[-1] != leaf.shape[-2]:
                raise ValueError(f"psd_cone needs square matrices but x has shape {leaf.shape}.")
            return jnp.vectorize(positive_semidefinite_part, signature="(n,n)->(n,n)")(leaf)

        return coordinatewise(nearest, x)
