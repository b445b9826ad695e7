"""Jacobians of maps between vectors."""

import jax
from jax import Array

from jaxopt_lite.linalg.dense import materialise
from jaxopt_lite.linalg.products import Map


def linearise(function: Map, x: Array) -> tuple[Array, Map]:
    """The value at x, and v ↦ Jv."""
    return jax.linearize(function, x)


def value_and_columns(function: Map, x: Array) -> tuple[Array, Array]:
    """The value at x, and Jᵀ."""
    value, product = linearise(function, x)
    return value, materialise(product, x)
