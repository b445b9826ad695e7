"""Symmetric systems without pivoting, by a kernel that suits their size.

A call to LAPACK costs more than the whole factorisation of a small matrix, and cannot be fused or
vectorised across problems. So small matrices are eliminated here, in plain array operations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control

# The largest order that is factorised without LAPACK.
SMALL_ORDER = 16


class Factors(NamedTuple):
    """M = Uᵀ·diag(pivots)·U for a unit upper triangular U, of which `upper` is the strict part."""

    upper: Array
    pivots: Array

    def solve(self, rhs: Array) -> Array:
        """M⁻¹·rhs, for a vector."""
        upper, order = self.upper, self.pivots.size
        if order > SMALL_ORDER:

            def substitute(v: Array, transpose: bool) -> Array:
                return lax.linalg.triangular_solve(
                    upper, v, left_side=True, transpose_a=transpose, unit_diagonal=True
                )

            return substitute(substitute(rhs, True) / self.pivots, False)
        if not order:
            return rhs
        v = control.fori_loop(0, order, lambda k, v: v - v[k] * upper[k], rhs) / self.pivots
        last = order - 1
        return control.fori_loop(0, order, lambda k, v: v - v[last - k] * upper[:, last - k], v)


def factorise(matrix: Array) -> Factors:
    """Factorise a symmetric positive definite matrix; otherwise some pivot is not positive."""
    order = len(matrix)
    if order > SMALL_ORDER:
        root = lax.linalg.cholesky(matrix, symmetrize_input=False).T
        diagonal = jnp.diagonal(root)
        return Factors(jnp.triu(root / diagonal[:, None], 1), diagonal**2)
    index = jnp.arange(order)

    def eliminate(k: Array, rest: Array) -> Array:
        row = rest[k]
        return rest - jnp.where(index > k, row / row[k], 0)[:, None] * row

    rows = control.fori_loop(0, order - 1, eliminate, matrix) if order > 1 else matrix
    pivots = jnp.sum(jnp.where(index[:, None] == index, rows, 0), axis=1)
    return Factors(jnp.triu(rows, 1) / pivots[:, None], pivots)


def solve_positive(matrix: Array, rhs: Array) -> Array:
    """Solve with a symmetric positive definite matrix."""
    return factorise(matrix).solve(rhs)


def is_positive_definite(matrix: Array) -> Array:
    return jnp.all(factorise(matrix).pivots > 0)
