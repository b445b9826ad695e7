"""The second-order and positive semidefinite cones."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.cones.lorentz import onto_second_order
from jaxopt_lite.core import PyTree
from jaxopt_lite.linalg.spectral import positive_semidefinite_part
from jaxopt_lite.sets.arithmetic import norm
from jaxopt_lite.sets.base import Set
from jaxopt_lite.sets.vectors import coordinatewise, flatten, require_real, require_square


class second_order_cone(Set):
    """The cone ‖v‖₂ ≤ t, where t is the first entry of x and v is the rest; x may be `(t, v)`.

    Examples:
        >>> print(jl.sets.second_order_cone().project(jnp.array([0.0, 2.0])))
        [1. 1.]
    """

    def project(self, x: PyTree) -> PyTree:
        require_real(x, self)
        flat, restore = flatten(x)
        return restore(onto_second_order(flat, norm(flat[1:])))


class psd_cone(Set):
    """Symmetric (or Hermitian) positive semidefinite matrices, on the last two axes of each leaf.

    The projection is V·max(Λ, 0)·Vᴴ, where VΛVᴴ is the symmetric part of x.

    Examples:
        >>> print(jl.sets.psd_cone().project(jnp.array([[0.0, 2.0], [2.0, 0.0]])).round(2))
        [[1. 1.]
         [1. 1.]]

    References:
        Higham, "Computing a nearest symmetric positive semidefinite matrix", 1988.
    """

    def project(self, x: PyTree) -> PyTree:
        def nearest(leaf: Array) -> Array:
            require_square(leaf, self)
            return jnp.vectorize(positive_semidefinite_part, signature="(n,n)->(n,n)")(leaf)

        return coordinatewise(nearest, x)
