"""Ways to make or keep a matrix positive definite. `floor` is the least curvature wanted."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.linalg.dense.indefinite import diagonalise
from jaxopt_lite.linalg.dense.matrix import Dense
from jaxopt_lite.linalg.products import divide, dot, matmul, matvec
from jaxopt_lite.linalg.spectral import positive_semidefinite_part
from jaxopt_lite.linalg.system import Operator

# The curvature along a step falls to no less than this share of what the matrix predicted.
_KEPT_CURVATURE = 0.2
# Enough to find a shift within a factor of two, anywhere between ε and 1.
_BISECTIONS = 6


def _eigenvalue_bound(matrix: Operator, like: Array) -> Array:
    """Gershgorin's."""
    return jnp.max(matrix.magnitudes().matvec(jnp.ones(matrix.shape[0], like.dtype)))


def _rounding(matrix: Operator, like: Array) -> float:
    """The relative error that a factorisation leaves in an eigenvalue."""
    return 4 * matrix.shape[0] * float(jnp.finfo(like.dtype).eps)


def shift(matrix: Operator, floor: Array) -> Operator:
    """M + δI, with δ about twice the least for which Cholesky succeeds."""
    unit = _eigenvalue_bound(matrix, floor)

    def bisect(_: Array, logarithms: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = logarithms
        middle = (low + high) / 2
        enough = lax.stop_gradient(matrix.shifted(jnp.exp(middle) * unit)).is_positive_definite()
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    zero = jnp.zeros((), unit.dtype)
    least = zero + math.log(jnp.finfo(unit.dtype).eps)
    _, enough = control.fori_loop(0, _BISECTIONS, bisect, (least, zero))
    return matrix.shifted(2 * jnp.exp(enough) * unit + floor)


def clip_eigenvalues(matrix: Operator, floor: Array) -> Operator:
    """The nearest matrix with no eigenvalue below `floor`. It is dense."""
    least = floor + _rounding(matrix, floor) * _eigenvalue_bound(matrix, floor)
    return Dense(positive_semidefinite_part(matrix.shifted(-least).dense())).shifted(least)


def flip_pivots(matrix: Operator, floor: Array) -> Operator:
    """L|D|Lᵀ, from a pivoted factorisation M = LDLᵀ. It is dense."""
    basis, inverse_pivots = diagonalise(matrix.dense())
    columns = matmul(matrix.dense(), basis.T)
    flipped = Dense(matmul(columns * jnp.abs(inverse_pivots), columns.T))
    return flipped.shifted(floor + _rounding(matrix, floor) * flipped.diagonal())


def damped_bfgs(matrix: Array, s: Array, y: Array) -> Array:
    """Powell's update for a step s over which the gradient gains y. It stays positive definite."""
    image = matvec(matrix, s)
    predicted, curvature = dot(s, image), dot(s, y)
    damped = curvature < _KEPT_CURVATURE * predicted
    share = jnp.where(damped, divide((1 - _KEPT_CURVATURE) * predicted, predicted - curvature), 1)
    y = share * y + (1 - share) * image
    return matrix + jnp.outer(y, divide(y, dot(s, y))) - jnp.outer(image, divide(image, predicted))
