"""The cone of positive semidefinite matrices, stored as vectors."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxopt_lite.cones.base import Scaling, SymmetricCone
from jaxopt_lite.linalg import matmul
from jaxopt_lite.linalg.spectral import positive_semidefinite_part


class psd(SymmetricCone):
    """Positive semidefinite n × n matrices, as vectors of n(n + 1)/2 entries.

    A vector lists the upper triangle column by column, with √2 times each entry off the diagonal,
    so that dot products of vectors are those of matrices. `pack` and `unpack` convert.

    Examples:
        >>> cone = jl.cones.psd(2)
        >>> print(cone.unpack(cone.project(cone.pack(jnp.array([[0.0, 2], [2, 0]])))).round(3))
        [[1. 1.]
         [1. 1.]]

    References:
        Vandenberghe and Boyd, "Semidefinite programming", 1996.
    """

    @property
    def size(self) -> int:
        return self.n * (self.n + 1) // 2

    def pack(self, matrix: Array) -> Array:
        """The vector of a matrix's symmetric part. Leading axes are kept."""
        matrix = jnp.asarray(matrix)
        if matrix.shape[-2:] != (self.n, self.n):
            raise ValueError(f"psd({self.n}) packs {self.n} × {self.n}, not shape {matrix.shape}.")
        return _pack(matrix)

    def unpack(self, vector: Array) -> Array:
        """The symmetric matrix of a vector. Leading axes are kept."""
        vector = jnp.asarray(vector)
        if vector.shape[-1:] != (self.size,):
            raise ValueError(f"psd({self.n}) has {self.size} entries, not shape {vector.shape}.")
        return _unpack(vector)

    def project(self, v: Array) -> Array:
        return _pack(positive_semidefinite_part(self.unpack(v)))

    def identity(self, dtype: DTypeLike) -> Array:
        return jnp.asarray(np.equal(*np.tril_indices(self.n)), dtype)

    def multiply(self, u: Array, v: Array) -> Array:
        return _pack(matmul(_unpack(u), _unpack(v)))

    def map_eigenvalues(self, function: Callable[[Array], Array], v: Array) -> Array:
        values, vectors = jnp.linalg.eigh(_unpack(v), symmetrize_input=False)
        return _pack(matmul(vectors * function(values), vectors.T))

    def scaling(self, s: Array, z: Array) -> Scaling:
        # Todd, Toh and Tütüncü (1998): from Cholesky factors, with no inverse or matrix root.
        s_factor, z_factor = lax.linalg.cholesky(_unpack(jnp.stack([s, z])), symmetrize_input=False)
        left, values, right = jnp.linalg.svd(matmul(z_factor.T, s_factor), full_matrices=False)
        weights = lax.rsqrt(values)
        factor = matmul(s_factor, right.T) * weights
        return _Congruence(factor, (matmul(z_factor, left) * weights).T, values)


class _Congruence(Scaling):
    """W(Z) = RᵀZR, which makes λ a diagonal matrix."""

    factor: Array
    inverse_factor: Array
    eigenvalues: Array  # of λ

    def apply(self, v: Array, *, inverse: bool = False, transpose: bool = False) -> Array:
        factor = self.inverse_factor if inverse else self.factor
        factor = factor.T if transpose else factor
        return _pack(matmul(matmul(factor.T, _unpack(v)), factor))

    def divide(self, v: Array) -> Array:
        column, row = np.tril_indices(self.eigenvalues.size)
        return 2 * v / (self.eigenvalues[row] + self.eigenvalues[column])

    def inverse_max_step(self, direction: Array) -> Array:
        weights = lax.rsqrt(self.eigenvalues)
        scaled = weights[:, None] * _unpack(direction) * weights
        return -jnp.linalg.eigvalsh(scaled, symmetrize_input=False)[0]


def _pack(matrix: Array) -> Array:
    column, row = np.tril_indices(matrix.shape[-1])
    sums = (matrix + matrix.mT)[..., row, column]
    return jnp.where(row == column, sums / 2, sums / math.sqrt(2))


def _unpack(vector: Array) -> Array:
    row, column = np.indices(2 * (math.isqrt(2 * vector.shape[-1]),))
    high, low = np.maximum(row, column), np.minimum(row, column)
    entries = vector[..., high * (high + 1) // 2 + low]
    return jnp.where(row == column, entries, entries / math.sqrt(2))
