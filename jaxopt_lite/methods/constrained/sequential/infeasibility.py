"""When multipliers show that the constraints cannot be met."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.products import dot, max_norm
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import Point, sizes

# The violation is also stationary at its maxima and saddles, such as the centre of a sphere. So a
# method is nudged after each proof, and gives up only when it has come back this often.
PROOFS_NEEDED = 3
NUDGE = 1e-2
# A proof covers steps of this many times the size of x, in float64 and in float32.
_RADIUS_IN_DOUBLE, _RADIUS_IN_SINGLE = 1e4, 1e2


def proves_infeasible(problem: Constrained, point: Point, slopes: Array) -> Array:
    """Farkas's lemma on the linearised constraints: yᵀ(c + Jd) > 0 for every step d in reach.

    If the constraints are convex, so is yᵀc, and no point in reach is feasible.
    """
    radius = _RADIUS_IN_DOUBLE if problem.is_double else _RADIUS_IN_SINGLE
    y, pull = point.multipliers, point.force - point.gradient
    room = problem.room(point._replace(force=pull))
    doubt = jnp.abs(pull) + problem.eps * jnp.abs(point.gradient)
    gain = dot(doubt, jnp.minimum(room, radius * sizes(point.x)))
    # A feasible set that is merely far away leaves Jᵀy as large as its terms.
    terms = dot(jnp.abs(y), slopes)
    excess = dot(y, point.constraints)
    missed = jnp.abs(problem.violation(point.constraints)) > problem.default_tol * slopes
    return (gain < excess) & ((gain <= terms) | (max_norm(pull) == 0)) & jnp.any(missed)


def refutes(problem: Constrained, point: Point, x: Array, slopes: Array) -> Array:
    """Whether yᵀc curves down on the way to x and is lower there, despite a proof at `point`."""
    y, pull = point.multipliers, point.force - point.gradient
    rise = dot(y, problem.constraints(x) - point.constraints)
    rounding = 10 * problem.eps * dot(jnp.abs(y), jnp.abs(point.constraints) + slopes)
    return rise < jnp.minimum(dot(pull, x - point.x), 0) - rounding
