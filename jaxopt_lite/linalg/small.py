"""Symmetric systems without pivoting, by a kernel that suits their size.

A call to LAPACK costs more than the whole factorisation of a small matrix, and keeps a solve from
being compiled as one kernel. So small matrices are eliminated here, in plain array operations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.linalg.products import matmul, vecmat

# Up to this order, even the plainest elimination beats a call to LAPACK.
SMALL_ORDER = 16
# Up to this order, so does one that is built on matrix-vector products.
_MEDIUM_ORDER = 64
# Updating the whole matrix after each pivot is the shortest code, but wastes the most arithmetic.
_UPDATED_ORDER = 10
# Outer products that are summed in registers, between two passes over the result.
_OUTER_PRODUCTS = 12


class Factors(NamedTuple):
    """M = Uᵀ·diag(pivots)·U for a unit upper triangular U, of which `upper` is the strict part."""

    upper: Array
    pivots: Array

    def solve(self, rhs: Array) -> Array:
        """M⁻¹·rhs, for a vector."""
        upper, order = self.upper, self.pivots.size
        if order > _MEDIUM_ORDER:

            def substitute(v: Array, transpose: bool) -> Array:
                # LAPACK reads by columns, so the transpose reaches it without a copy.
                return lax.linalg.triangular_solve(
                    upper.T,
                    v,
                    left_side=True,
                    lower=True,
                    transpose_a=transpose,
                    unit_diagonal=True,
                )

            return substitute(substitute(rhs, False) / self.pivots, True)
        if order <= 1:
            return rhs / self.pivots
        v = control.fori_loop(0, order - 1, lambda k, v: v - at(v, k) * at(upper, k), rhs)
        return substitute_back(upper.T, v / self.pivots)


def at(array: Array, index: Array, axis: int = 0) -> Array:
    """Indexing by a loop's counter, without the code that wraps a negative index."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, index: Array, entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, entry, index, 0, allow_negative_indices=False)


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` of a square or wide matrix, in operations that fit one kernel."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (matrix.shape[1] + 1,))


def substitute_back(columns: Array, rhs: Array) -> Array:
    """Solve with a unit upper triangular matrix, given the transpose of its strict part."""
    last = rhs.size - 1
    return control.fori_loop(0, last, lambda k, v: v - at(v, last - k) * at(columns, last - k), rhs)


def factorise(matrix: Array) -> Factors:
    """Factorise a symmetric positive definite matrix; otherwise some pivot is not positive."""
    order = len(matrix)
    if order > _MEDIUM_ORDER:
        root = lax.linalg.cholesky(matrix, symmetrize_input=False).T
        return Factors(jnp.triu(root / diagonal(root)[:, None], 1), diagonal(root) ** 2)
    return eliminate(matrix)


def eliminate(matrix: Array) -> Factors:
    """Factorise the first rows of a symmetric matrix, with no pivoting and no LAPACK."""
    order, index = len(matrix), jnp.arange(matrix.shape[1])
    if order > _UPDATED_ORDER:

        def extend(k: Array, found: Factors) -> Factors:
            row = at(matrix, k) - vecmat(at(found.upper, k, 1) * found.pivots, found.upper)
            scaled = jnp.where(index > k, row * (1 / at(row, k)), 0)
            return Factors(put(found.upper, k, scaled), put(found.pivots, k, at(row, k)))

        blank = Factors(jnp.zeros_like(matrix), jnp.zeros_like(matrix[:, 0]))
        return control.fori_loop(0, order, extend, blank)

    def update(k: Array, rest: Array) -> Array:
        row = at(rest, k)
        return rest - jnp.where(index > k, row * (1 / at(row, k)), 0)[:order, None] * row

    rows = control.fori_loop(0, order - 1, update, matrix) if order > 1 else matrix
    pivots = diagonal(rows)
    return Factors(jnp.triu(rows, 1) * (1 / pivots)[:, None], pivots)


def solve_positive(matrix: Array, rhs: Array) -> Array:
    """Solve with a symmetric positive definite matrix."""
    return factorise(matrix).solve(rhs)


def is_positive_definite(matrix: Array) -> Array:
    return jnp.all(factorise(matrix).pivots > 0)


def add_gram(matrix: Array, rows: Array, weights: Array) -> Array:
    """matrix + rowsᵀ·diag(weights)·rows."""
    (count, order), weighted = rows.shape, rows * weights[:, None]
    if order > _MEDIUM_ORDER or not count:
        return matrix + matmul(weighted.T, rows)
    rounds = -(-count // _OUTER_PRODUCTS)
    width = -(-count // rounds)
    left, right = (
        jnp.pad(part, ((0, rounds * width - count), (0, 0))).reshape(rounds, width, order)
        for part in (weighted, rows)
    )

    def add(k: Array, total: Array) -> Array:
        pairs = zip(at(left, k), at(right, k), strict=True)
        return total + sum(u[:, None] * v for u, v in pairs)

    return control.fori_loop(0, rounds, add, matrix)
