"""Derivatives as matrices."""

import jax
from jax import Array

from jaxopt_lite.linalg import Map, materialise


def value_and_columns(function: Map, x: Array) -> tuple[Array, Array]:
    """The value at x, and Jᵀ."""
    value, product = jax.linearize(function, x)
    return value, materialise(product, x)
