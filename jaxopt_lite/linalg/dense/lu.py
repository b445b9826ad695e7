"""The LU factorisation with row pivoting."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg.dense.ldl import substitute, substitute_back
from jaxopt_lite.linalg.products import at, put, vecmat

# Up to this order the plain elimination beats a call to LAPACK.
SMALL_ORDER = 16
# A solve that seldom needs it gains more from staying in one kernel, up to this order.
_KERNEL_ORDER = 176


class LU(NamedTuple):
    """M[permutation] = L·diag(diagonal)·U, for unit triangular L and U."""

    lower: Array  # the transpose of the strict part of L
    diagonal: Array
    upper: Array  # the strict part of U
    permutation: Array

    def solve(self, rhs: Array) -> Array:
        forward = substitute(self.lower, rhs[self.permutation])
        return substitute_back(self.upper.T, forward / self.diagonal)


class PackedLU(NamedTuple):
    """As LAPACK returns it."""

    factors: Array
    swaps: Array

    def solve(self, rhs: Array) -> Array:
        return jax.scipy.linalg.lu_solve(self, rhs)


def factorise(matrix: Array, plain_order: int = _KERNEL_ORDER) -> LU | PackedLU:
    """By Crout's elimination, in one rolled loop; above `plain_order`, by LAPACK."""
    order = len(matrix)
    if order > plain_order:
        return PackedLU(*jax.scipy.linalg.lu_factor(matrix))
    index = jnp.arange(order)

    # Rows are never swapped: `permutation[k]` is the row of pivot k, and `lower[k]` is its column.
    def extend(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        lower, upper, permutation, unused = carry
        column = jnp.where(unused, at(matrix, k, 1) - vecmat(at(upper, k, 1), lower), 0)
        pivot = jnp.argmax(jnp.abs(column))
        row = (at(matrix, pivot) - vecmat(at(lower, pivot, 1), upper)) / at(column, pivot)
        row, unused = jnp.where(index > k, row, 0), unused & (index != pivot)
        return put(lower, k, column), put(upper, k, row), put(permutation, k, pivot), unused

    blank = jnp.zeros_like(matrix)
    start: tuple[Array, ...] = (blank, blank, index, index >= 0)
    lower, upper, permutation, _ = control.fori_loop(0, order, extend, start)
    pivots = lower[index, permutation]
    return LU(jnp.triu(lower[:, permutation], 1) / pivots[:, None], pivots, upper, permutation)
