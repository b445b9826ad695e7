"""The convex quadratic."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import PyTree, Scalar
from jaxopt_lite.linalg import dot, matvec
from jaxopt_lite.linalg.spectral import hermitian_part
from jaxopt_lite.prox.base import Term
from jaxopt_lite.sets.base import Requirements, finite, semidefinite
from jaxopt_lite.sets.vectors import flat_like, flatten, matrix_like, require_real, scalar_like


class quadratic(Term):
    """The convex quadratic ½xᵀPx + qᵀx. Its prox at step t is (I + tP)⁻¹(x − tq).

    Attributes:
        P: A positive semidefinite matrix over all entries of x. Its symmetric part is used.
        q: A scalar, an array or a pytree prefix of x.

    Examples:
        >>> print(jl.prox.quadratic(jnp.eye(2), 1.0).prox(jnp.array([2.0, 5.0]), 1.0))
        [0.5 2. ]
    """

    P: Array
    q: PyTree = 0.0

    def requirements(self) -> Requirements:
        return semidefinite(self.P, "P") | finite(q=self.q)

    def value(self, x: PyTree) -> Array:
        flat, _ = flatten(x)
        P, q = matrix_like(self.P, flat, "P"), flat_like(self.q, x, "q")
        return dot(flat, matvec(P, flat) / 2 + q)

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        require_real(x, self)
        flat, restore = flatten(x)
        step = scalar_like(step, flat, "step")
        P = hermitian_part(matrix_like(self.P, flat, "P"))
        matrix = jnp.eye(flat.size, dtype=flat.dtype) + step * P
        return restore(jnp.linalg.solve(matrix, flat - step * flat_like(self.q, x, "q")))
