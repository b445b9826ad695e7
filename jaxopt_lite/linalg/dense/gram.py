"""Matrices of inner products, such as JᵀJ. They are semidefinite, and may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.linalg.dense import ldl
from jaxopt_lite.linalg.products import at, diagonal, divide, matmul, root

# Up to this order, products with vectors beat one of two matrices, and can stay in a kernel.
_SMALL_ORDER = 16
# Outer products that are summed in registers, between two passes over the result.
_OUTER_PRODUCTS = 12


def products(left: Array, right: Array) -> Array:
    """`left @ right.T`, where that is symmetric."""
    if len(left) > _SMALL_ORDER:
        return matmul(left, right.T)
    return lax.map(lambda row: matmul(right, row), left)


def add_products(matrix: Array, left: Array, right: Array) -> Array:
    """`matrix + left.T @ right`."""
    count, order = left.shape
    if order > ldl.PLAIN_ORDER or not count:
        return matrix + matmul(left.T, right)
    rounds = -(-count // _OUTER_PRODUCTS)
    width = -(-count // rounds)
    left, right = (
        jnp.pad(part, ((0, rounds * width - count), (0, 0))).reshape(rounds, width, order)
        for part in (left, right)
    )

    def add(k: Array, total: Array) -> Array:
        pairs = zip(at(left, k), at(right, k), strict=True)
        return total + sum(u[:, None] * v for u, v in pairs)

    return control.fori_loop(0, rounds, add, matrix)


class Regularised(NamedTuple):
    """Of the matrix with its diagonal raised by its own rounding error, so no pivot vanishes."""

    factors: ldl.LDL
    present: Array  # the rows that are not zero

    def solve(self, rhs: Array) -> Array:
        return self.factors.solve(jnp.where(self.present, rhs, 0))


def factorise(matrix: Array) -> Regularised:
    squares, limits = diagonal(matrix), jnp.finfo(matrix.dtype)
    present = squares > limits.tiny / limits.eps
    ridge = jnp.where(present, (2 + len(matrix) ** 0.5) * limits.eps * squares, 1)
    identity = jnp.eye(len(matrix), dtype=bool)
    return Regularised(ldl.factorise(jnp.where(identity, matrix + ridge, matrix)), present)


def inverse(rows: Array) -> Array:
    """(rows·rowsᵀ)⁻¹ by a QR factorisation, which does not square the condition number.

    It is infinite if the rows are dependent.
    """
    count, length = rows.shape
    if length < count:
        return jnp.full((count, count), jnp.inf, rows.dtype)
    scale = divide(1, root(jnp.sum(rows**2, axis=1)))[:, None]
    triangle = jnp.linalg.qr((scale * rows).T)[1]
    singular = jnp.min(jnp.abs(diagonal(triangle))) <= 4 * length**0.5 * jnp.finfo(rows.dtype).eps
    identity = jnp.eye(count, dtype=rows.dtype)
    triangle = jnp.where(singular, identity, triangle)
    factor = scale * lax.linalg.triangular_solve(triangle, identity, left_side=True)
    return jnp.where(singular, jnp.inf, matmul(factor, factor.T))
