"""What the methods that pivot take for zero."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.convex.scales import Scales


def negligible(problem: Program) -> float:
    """A relative error that no pivot should chase: inside the default `tol`, above rounding."""
    return max(problem.default_tol / 100, 16 * problem.eps)


def row_floor(problem: Program) -> Array:
    """The size against which `optimality` measures a row whose terms all vanish."""
    return jnp.minimum(1, problem.units.rows * problem.length_at())


def held(problem: Program, scales: Scales, dual: Array) -> Array:
    """The scaled sizes of earlier multipliers, without the dust that an interior point leaves."""
    sizes = jnp.abs(dual) / jnp.where(problem.present, scales.rows, jnp.inf)
    return jnp.where(sizes > problem.eps**0.5 * jnp.max(sizes, initial=0), sizes, 0)
