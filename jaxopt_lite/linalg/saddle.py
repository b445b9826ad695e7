"""Saddle-point systems [[H, Rᵀ], [R, −diag(d)]], with H positive definite and d positive."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg import small
from jaxopt_lite.linalg.products import matvec, vecmat
from jaxopt_lite.linalg.small import at, put

Solver = Callable[[Array, Array], tuple[Array, Array]]

# Up to this order LU stays clear of LAPACK, so that the solve around it can be one kernel.
_PLAIN_ORDER = 176


def condensed(H: Array, R: Array, d: Array) -> Solver:
    """Eliminate every row, and factorise H + Rᵀdiag(d)⁻¹R. Fast, but a tiny d drowns H."""
    weights = 1 / d
    factors = small.factorise(small.add_gram(H, R, weights))

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        x = factors.solve(top + vecmat(weights * bottom, R))
        return x, weights * (matvec(R, x) - bottom)

    return solve


def pivoted(H: Array, R: Array, d: Array, stiffness: Array, most_rows: int) -> Solver:
    """Keep the rows in the matrix, and factorise it by LU. Stable for any d.

    Args:
        H: The top left block.
        R: The rows.
        d: The diagonal.
        stiffness: The natural size of the entries of H, were the rows of size one.
        most_rows: Only this many stay; those that add the least to H are eliminated.
    """
    squares = jnp.sum(R * R, axis=1)
    if len(R) > most_rows:
        kept, dropped = _largest(squares / d, most_rows)
        weights = jnp.where(dropped, 1 / d, 0)
        solve_kept = pivoted(small.add_gram(H, R, weights), R[kept], d[kept], stiffness, most_rows)
        place = jnp.argmax(kept[:, None] == jnp.arange(len(R)), axis=0)

        def solve_all(top: Array, bottom: Array) -> tuple[Array, Array]:
            x, y = solve_kept(top + vecmat(weights * bottom, R), bottom[kept])
            return x, jnp.where(dropped, weights * (matvec(R, x) - bottom), y[place])

        return solve_all

    sizes = [jnp.maximum(small.diagonal(H), stiffness), jnp.maximum(d, squares / stiffness)]
    scale = jax.lax.rsqrt(jnp.concatenate(sizes))
    solve_scaled = _lu(scale[:, None] * jnp.block([[H, R.T], [R, -jnp.diag(d)]]) * scale)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        both = scale * solve_scaled(scale * jnp.concatenate([top, bottom]))
        return both[: len(H)], both[len(H) :]

    return solve


def _largest(values: Array, count: int) -> tuple[Array, Array]:
    """The places of the `count` largest of some values ≥ 0, and a mask of the others."""

    def take(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        places, left = carry
        best = jnp.argmax(jnp.where(left, values, -1))
        return put(places, k, best), left & (jnp.arange(values.size) != best)

    return control.fori_loop(0, count, take, (jnp.zeros(count, int), jnp.ones(values.size, bool)))


def _lu(matrix: Array) -> Callable[[Array], Array]:
    """v ↦ matrix⁻¹v, by Crout's elimination with row pivoting."""
    order = len(matrix)
    if order > _PLAIN_ORDER:
        factors = jax.scipy.linalg.lu_factor(matrix)
        return lambda v: jax.scipy.linalg.lu_solve(factors, v)
    index = jnp.arange(order)

    # Rows are never swapped: `places[k]` is the row of pivot k, and `lower[k]` is its column.
    def extend(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        lower, upper, places, unused = carry
        column = jnp.where(unused, at(matrix, k, 1) - vecmat(at(upper, k, 1), lower), 0)
        place = jnp.argmax(jnp.abs(column))
        row = (at(matrix, place) - vecmat(at(lower, place, 1), upper)) / at(column, place)
        row, unused = jnp.where(index > k, row, 0), unused & (index != place)
        return put(lower, k, column), put(upper, k, row), put(places, k, place), unused

    blank = jnp.zeros_like(matrix)
    start: tuple[Array, ...] = (blank, blank, index, index >= 0)
    lower, upper, places, _ = control.fori_loop(0, order, extend, start)
    pivots = lower[index, places]
    lower = jnp.triu(lower[:, places], 1) / pivots[:, None]

    def solve(rhs: Array) -> Array:
        v = control.fori_loop(0, order, lambda k, v: v - at(v, k) * at(lower, k), rhs[places])
        return small.substitute_back(upper.T, v / pivots)

    return solve
