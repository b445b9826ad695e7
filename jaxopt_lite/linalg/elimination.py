"""General square systems, by elimination with row pivoting."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg.small import SMALL_ORDER


def solve_pivoted(matrix: Array, rhs: Array) -> Array:
    """matrix⁻¹·rhs, for a vector or a matrix. A singular system gives NaN, inf or a huge result.

    Small systems avoid LAPACK, for the reasons in `small.py`.
    """
    order = len(matrix)
    if order > SMALL_ORDER:
        return jnp.linalg.solve(matrix, rhs)
    index = jnp.arange(order)

    def eliminate(k: Array, rows: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(rows[:, k]), -1))
        pivot_row = rows[best] / rows[best, k]
        rows = jnp.where((index == best)[:, None], rows[k][None, :], rows)
        cleared = rows - rows[:, k][:, None] * pivot_row[None, :]
        return jnp.where((index == k)[:, None], pivot_row[None, :], cleared)

    rows = jnp.concatenate([matrix, rhs.reshape(order, -1)], axis=1)
    return control.fori_loop(0, order, eliminate, rows)[:, order:].reshape(rhs.shape)
