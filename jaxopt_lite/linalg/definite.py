"""Ways to make a symmetric matrix positive definite. `floor` is the least curvature wanted."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.linalg.indefinite import diagonalise
from jaxopt_lite.linalg.products import matmul
from jaxopt_lite.linalg.small import is_positive_definite
from jaxopt_lite.linalg.spectral import positive_semidefinite_part

# Enough to find a shift within a factor of two, anywhere between ε and 1.
_BISECTIONS = 6


def _identity(matrix: Array) -> Array:
    return jnp.eye(len(matrix), dtype=matrix.dtype)


def _eigenvalue_bound(matrix: Array) -> Array:
    return jnp.max(jnp.sum(jnp.abs(matrix), axis=1))


def _rounding(matrix: Array) -> float:
    """The relative error that a factorisation leaves in an eigenvalue."""
    return 4 * len(matrix) * float(jnp.finfo(matrix.dtype).eps)


def shift(matrix: Array, floor: Array) -> Array:
    """M + δI, with δ about twice the least for which Cholesky succeeds."""
    unit = _eigenvalue_bound(matrix) * _identity(matrix)

    def bisect(_: Array, logarithms: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = logarithms
        middle = (low + high) / 2
        enough = is_positive_definite(lax.stop_gradient(matrix + jnp.exp(middle) * unit))
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    zero = jnp.zeros((), matrix.dtype)
    least = zero + math.log(jnp.finfo(matrix.dtype).eps)
    _, enough = control.fori_loop(0, _BISECTIONS, bisect, (least, zero))
    return matrix + 2 * jnp.exp(enough) * unit + floor * _identity(matrix)


def clip_eigenvalues(matrix: Array, floor: Array) -> Array:
    """The nearest matrix with no eigenvalue below `floor`."""
    least = (floor + _rounding(matrix) * _eigenvalue_bound(matrix)) * _identity(matrix)
    return positive_semidefinite_part(matrix - least) + least


def flip_pivots(matrix: Array, floor: Array) -> Array:
    """L|D|Lᵀ, from a pivoted factorisation M = LDLᵀ."""
    basis, inverse_pivots = diagonalise(matrix)
    columns = matmul(matrix, basis.T)
    flipped = matmul(columns * jnp.abs(inverse_pivots), columns.T)
    return flipped + (floor + _rounding(matrix) * flipped) * _identity(matrix)
