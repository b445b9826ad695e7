"""Secant updates of a Hessian."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.products import divide, dot, matvec

# The curvature along a step falls to no less than this share of what the matrix predicted.
_KEPT_CURVATURE = 0.2


def damped_bfgs(matrix: Array, s: Array, y: Array) -> Array:
    """Powell's update for a step s over which the gradient gains y. It stays positive definite."""
    image = matvec(matrix, s)
    predicted, curvature = dot(s, image), dot(s, y)
    damped = curvature < _KEPT_CURVATURE * predicted
    share = jnp.where(damped, divide((1 - _KEPT_CURVATURE) * predicted, predicted - curvature), 1)
    y = share * y + (1 - share) * image
    return matrix + jnp.outer(y, divide(y, dot(s, y))) - jnp.outer(image, divide(image, predicted))
