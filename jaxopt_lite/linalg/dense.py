"""Dense linear systems that may be singular."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_lite.core import control
from jaxopt_lite.linalg.elimination import gauss_jordan
from jaxopt_lite.linalg.products import divide

# Each row of a Jacobian holds a copy of the function's intermediates, so only so many run at once.
_ROWS_AT_ONCE = 64
# The relative error of an inverse that one refinement still mends.
_LEAST_ACCURACY = 1e-2


def materialise(operator: Callable[[Array], Array], like: Array) -> Array:
    """The matrix whose row i is `operator` applied to the i-th unit vector."""
    units = control.vary(jnp.eye(like.size, dtype=like.dtype), control.varying_axes(like))
    if like.size <= _ROWS_AT_ONCE:
        return jax.vmap(operator)(units)
    rounds = -(-like.size // _ROWS_AT_ONCE)
    width = -(-like.size // rounds)
    units = jnp.pad(units, ((0, rounds * width - like.size), (0, 0)))
    rows = lax.map(jax.vmap(operator), units.reshape(rounds, width, like.size))
    return rows.reshape(rounds * width, -1)[: like.size]


@custom_vmap
def solve_square(matrix: Array, rhs: Array) -> Array:
    """Solve by pivoted LU; a singular system gets a least-squares solution of small norm.

    It is meant for the inside of `lax.custom_linear_solve`, and has no reverse derivative.
    """
    return _solve(matrix, rhs)


@solve_square.def_vmap
def _solve_batch(size: int, batched: list[bool], matrix: Array, rhs: Array) -> tuple[Array, bool]:
    if not batched[0]:
        return solve_square(matrix, rhs), True
    rhs = rhs if batched[1] else jnp.broadcast_to(rhs, (size, *rhs.shape))
    # On a CPU, batched LAPACK calls that run side by side can use up the threads that they wait
    # for, and hang. One matrix at a time is safe, and hardly slower.
    solutions = lax.platform_dependent(
        cpu=lambda: lax.map(lambda pair: solve_square(*pair), (matrix, rhs)),
        default=lambda: jax.vmap(_solve)(matrix, rhs),
    )
    return solutions, True


@functools.partial(jnp.vectorize, excluded={0}, signature="(n)->(n)")
def _solve(matrix: Array, rhs: Array) -> Array:
    matrix, row_scale, column_scale = _equilibrate(matrix)
    factors, rhs = jax.scipy.linalg.lu_factor(matrix), rhs * row_scale
    singular = jnp.min(jnp.abs(jnp.diagonal(factors[0]))) <= 4 * _cutoff(matrix)
    solution = control.when(
        singular,
        lambda _: jnp.linalg.lstsq(matrix, rhs, rcond=_cutoff(matrix))[0],
        jax.scipy.linalg.lu_solve(factors, rhs),
    )
    return solution * column_scale


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse, without LAPACK, and whether the matrix is too near singular to trust it."""
    matrix, row_scale, column_scale = _equilibrate(matrix)
    inverse = gauss_jordan(matrix, jnp.eye(len(matrix), dtype=matrix.dtype), pivot=True)
    trusted = jnp.max(jnp.abs(inverse)) * _cutoff(matrix) < _LEAST_ACCURACY
    return column_scale[:, None] * inverse * row_scale, ~trusted


def _equilibrate(matrix: Array) -> tuple[Array, Array, Array]:
    """The matrix with a largest entry of 1 in each row and column, and the scales of both."""
    row_scale = divide(1, jnp.max(jnp.abs(matrix), axis=1), 1)
    matrix = matrix * row_scale[:, None]
    column_scale = divide(1, jnp.max(jnp.abs(matrix), axis=0), 1)
    return matrix * column_scale, row_scale, column_scale


def _cutoff(matrix: Array) -> float:
    """Elimination leaves a few roundings for each row in a pivot that should be zero."""
    return 4 * len(matrix) ** 0.5 * float(jnp.finfo(matrix.dtype).eps)
