"""The LDLᵀ factorisation without pivoting, which is Cholesky's without square roots.

A call to LAPACK costs more than the whole factorisation of a small matrix, and keeps a solve from
being compiled as one kernel. So small matrices are eliminated here, in plain array operations.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.linalg.products import at, diagonal, put, vecmat

# Up to this order, an elimination that is built on matrix-vector products beats LAPACK.
PLAIN_ORDER = 64
# Updating the whole matrix after each pivot is the shortest code, but wastes the most arithmetic.
_UPDATED_ORDER = 10
# Up to this order, a loop over the rows of a triangle would cost more than its arithmetic.
_UNROLLED_ORDER = 8


class LDL(NamedTuple):
    """M = Uᵀ·diag(pivots)·U for a unit upper triangular U, of which `upper` is the strict part."""

    upper: Array
    pivots: Array

    def solve(self, rhs: Array) -> Array:
        """M⁻¹·rhs, for a vector."""
        if self.pivots.size <= PLAIN_ORDER:
            return substitute_back(self.upper.T, substitute(self.upper, rhs) / self.pivots)
        # LAPACK reads by columns, so the transpose reaches it without a copy.
        solve = functools.partial(
            lax.linalg.triangular_solve, left_side=True, lower=True, unit_diagonal=True
        )
        forward = solve(self.upper.T, rhs) / self.pivots
        return solve(self.upper.T, forward, transpose_a=True)


def substitute(columns: Array, rhs: Array, backwards: bool = False) -> Array:
    """Solve with a unit triangular matrix, given the transpose of its strict part.

    The matrix is lower triangular, or upper if `backwards`.
    """
    last = rhs.size - 1
    if rhs.size <= _UNROLLED_ORDER:
        for k in range(last, 0, -1) if backwards else range(last):
            rhs = rhs - rhs[k] * columns[k]
        return rhs

    def subtract(turn: Array, rest: Array) -> Array:
        k = last - turn if backwards else turn
        return rest - at(rest, k) * at(columns, k)

    return control.fori_loop(0, last, subtract, rhs)


substitute_back = functools.partial(substitute, backwards=True)


def factorise(matrix: Array) -> LDL:
    """Factorise a symmetric positive definite matrix; otherwise some pivot is not positive."""
    order = len(matrix)
    if order > PLAIN_ORDER:
        root = lax.linalg.cholesky(matrix, symmetrize_input=False).T
        return LDL(jnp.triu(root / diagonal(root)[:, None], 1), diagonal(root) ** 2)
    return eliminate(matrix)


def eliminate(matrix: Array) -> LDL:
    """Factorise the first rows of a symmetric matrix, with no pivoting and no LAPACK."""
    order, index = len(matrix), jnp.arange(matrix.shape[1])
    if order > _UPDATED_ORDER:

        def extend(k: Array, found: LDL) -> LDL:
            row = at(matrix, k) - vecmat(at(found.upper, k, 1) * found.pivots, found.upper)
            scaled = jnp.where(index > k, row * (1 / at(row, k)), 0)
            return LDL(put(found.upper, k, scaled), put(found.pivots, k, at(row, k)))

        blank = LDL(jnp.zeros_like(matrix), jnp.zeros_like(matrix[:, 0]))
        return control.fori_loop(0, order, extend, blank)

    def update(k: Array, rest: Array) -> Array:
        row = at(rest, k)
        return rest - jnp.where(index > k, row * (1 / at(row, k)), 0)[:order, None] * row

    rows = control.fori_loop(0, order - 1, update, matrix) if order > 1 else matrix
    pivots = diagonal(rows)
    return LDL(jnp.triu(rows, 1) * (1 / pivots)[:, None], pivots)
