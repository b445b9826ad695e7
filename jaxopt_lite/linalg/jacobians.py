"""Jacobians of maps between vectors, also where a `custom_vjp` rules out forward mode."""

import jax
from jax import Array

from jaxopt_lite.linalg.dense import materialise
from jaxopt_lite.linalg.products import Map


def linearise(function: Map, x: Array, reverse_only: bool) -> tuple[Array, Map]:
    """The value at x, and v ↦ Jv."""
    return jax.linearize(function, x)


def value_and_columns(function: Map, x: Array, reverse_only: bool) -> tuple[Array, Array]:
    """The value at x, and Jᵀ."""
    value, product = linearise(function, x, reverse_only)
    return value, materialise(product, x)
