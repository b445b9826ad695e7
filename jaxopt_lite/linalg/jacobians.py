"""Jacobians of maps between vectors, also where a `custom_vjp` rules out forward mode."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.dense import materialise
from jaxopt_lite.linalg.products import Map


def linearise(function: Map, x: Array, reverse_only: bool) -> tuple[Array, Map]:
    """The value at x, and v ↦ Jv."""
    if not reverse_only:
        return jax.linearize(function, x)
    value, pullback = jax.vjp(function, x)
    # A pullback is linear, so its own pullback is its transpose.
    transpose = jax.vjp(pullback, jnp.zeros_like(value))[1]
    return value, lambda v: transpose((v,))[0]


def value_and_columns(function: Map, x: Array, reverse_only: bool) -> tuple[Array, Array]:
    """The value at x, and Jᵀ."""
    value, product = linearise(function, x, reverse_only)
    return value, materialise(product, x)
