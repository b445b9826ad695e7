"""What the methods for equations share."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Status, first_status
from jaxopt_lite.linalg import divide, max_norm, norm
from jaxopt_lite.problems.equations.form import System

# The kinds of system that have a Jacobian and no bounds, the most general last.
SMOOTH_KINDS: tuple[str, ...] = (
    "symmetric linear",
    "nonsymmetric linear",
    "fixed-point",
    "root-finding",
)
# A step is accepted if its actual reduction is this share of the predicted one.
LEAST_GAIN = 1e-4


def safe_norm(vector: Array) -> Array:
    """The Euclidean norm, safe from overflow and underflow; NaN if an entry is not finite."""
    size = max_norm(vector)
    return jnp.where(jnp.all(jnp.isfinite(vector)), size * norm(divide(vector, size)), jnp.nan)


def stalled_if_negligible(problem: System, x: Array, step: Array) -> Array:
    """`STALLED` if `step` is NaN or lost in the rounding of x, else `RUNNING`."""
    return first_status((~jnp.any(jnp.abs(step) > problem.eps * jnp.abs(x)), Status.STALLED))
