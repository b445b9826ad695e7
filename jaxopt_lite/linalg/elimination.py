"""Square systems by Gauss-Jordan elimination: one rolled loop, where LAPACK would cost more."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg.small import SMALL_ORDER, at, put


def solve_pivoted(matrix: Array, rhs: Array) -> Array:
    """matrix⁻¹·rhs, for a vector or a matrix. A singular system gives NaN, inf or a huge result."""
    if len(matrix) > SMALL_ORDER:
        return jnp.linalg.solve(matrix, rhs)
    return gauss_jordan(matrix, rhs, pivot=True)


def gauss_jordan(matrix: Array, rhs: Array, pivot: bool) -> Array:
    """matrix⁻¹·rhs. Only a positive definite matrix can do without pivoting."""
    order = len(matrix)
    index = jnp.arange(order)

    def clear_column(k: Array, rows: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(at(rows, k, 1)), -1)) if pivot else k
        pivot_row = at(rows, best) / at(at(rows, best), k)
        if pivot:
            rows = put(rows, best, at(rows, k))
        return put(rows - at(rows, k, 1)[:, None] * pivot_row, k, pivot_row)

    rows = jnp.concatenate([matrix, rhs.reshape(order, -1)], axis=1)
    return control.fori_loop(0, order, clear_column, rows)[:, order:].reshape(rhs.shape)
