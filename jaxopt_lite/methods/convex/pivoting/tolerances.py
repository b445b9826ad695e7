"""What the methods that pivot take for zero."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.convex.scales import RuizScaling


def negligible(problem: Program) -> float:
    """A relative error that is not worth a pivot: inside the default `tol`, above rounding."""
    return max(problem.default_tol / 100, 16 * problem.eps)


def row_floor(problem: Program) -> Array:
    """The size against which `optimality` measures a row whose terms all vanish."""
    return jnp.minimum(1, problem.units.rows * problem.length_at())


def active_multipliers(problem: Program, scales: RuizScaling, dual: Array) -> Array:
    """The scaled sizes of earlier multipliers, less the tiny ones of an interior point."""
    sizes = jnp.abs(dual) / jnp.where(problem.present, scales.rows, jnp.inf)
    return jnp.where(sizes > problem.eps**0.5 * jnp.max(sizes, initial=0), sizes, 0)
