"""Matrices of inner products, such as JᵀJ. They are semidefinite, and may be singular."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg import small
from jaxopt_lite.linalg.elimination import gauss_jordan
from jaxopt_lite.linalg.products import divide, matmul, root


def products(left: Array, right: Array) -> Array:
    """`left @ right.T`, where that is symmetric."""
    if len(left) > small.SMALL_ORDER:
        return matmul(left, right.T)
    # Products with vectors can stay inside a fused solve; one of two matrices cannot.
    return lax.map(lambda row: matmul(right, row), left)


def solve(matrix: Array, rhs: Array) -> Array:
    """Solve with the diagonal raised by its own rounding error, so that no pivot vanishes.

    Entries whose row is zero get zero.
    """
    squares, limits = small.diagonal(matrix), jnp.finfo(rhs.dtype)
    present = squares > limits.tiny / limits.eps
    ridge = jnp.where(present, (2 + len(matrix) ** 0.5) * limits.eps * squares, 1)
    identity = jnp.eye(len(matrix), dtype=bool)
    matrix, rhs = jnp.where(identity, matrix + ridge, matrix), jnp.where(present, rhs, 0)
    if len(matrix) > small.SMALL_ORDER:
        return small.solve_positive(matrix, rhs)
    return gauss_jordan(matrix, rhs, pivot=False)


def inverse(rows: Array) -> Array:
    """(rows·rowsᵀ)⁻¹ by a QR factorisation, which does not square the condition number.

    It is infinite if the rows are dependent.
    """
    count, length = rows.shape
    if length < count:
        return jnp.full((count, count), jnp.inf, rows.dtype)
    scale = divide(1, root(jnp.sum(rows**2, axis=1)))[:, None]
    triangle = jnp.linalg.qr((scale * rows).T)[1]
    singular = (
        jnp.min(jnp.abs(small.diagonal(triangle))) <= 4 * length**0.5 * jnp.finfo(rows.dtype).eps
    )
    identity = jnp.eye(count, dtype=rows.dtype)
    triangle = jnp.where(singular, identity, triangle)
    factor = scale * lax.linalg.triangular_solve(triangle, identity, left_side=True)
    return jnp.where(singular, jnp.inf, matmul(factor, factor.T))
