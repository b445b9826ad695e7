"""Derivatives as matrices."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.linalg.products import Map

# Each row of a Jacobian holds a copy of the function's intermediates, so only so many run at once.
_ROWS_AT_ONCE = 64


def materialise(operator: Map, like: Array) -> Array:
    """The matrix whose row i is `operator` applied to the i-th unit vector."""
    units = control.vary(jnp.eye(like.size, dtype=like.dtype), control.varying_axes(like))
    if like.size <= _ROWS_AT_ONCE:
        return jax.vmap(operator)(units)
    rounds = -(-like.size // _ROWS_AT_ONCE)
    width = -(-like.size // rounds)
    units = jnp.pad(units, ((0, rounds * width - like.size), (0, 0)))
    rows = lax.map(jax.vmap(operator), units.reshape(rounds, width, like.size))
    return rows.reshape(rounds * width, -1)[: like.size]


def value_and_columns(function: Map, x: Array) -> tuple[Array, Array]:
    """The value at x, and Jᵀ."""
    value, product = jax.linearize(function, x)
    return value, materialise(product, x)
