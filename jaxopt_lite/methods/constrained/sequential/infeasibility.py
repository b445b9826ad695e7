"""When multipliers show that the constraints cannot be met."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg import dot, max_norm
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import Point, sizes

# The violation is also stationary at its maxima and saddles, such as the centre of a sphere. So a
# method perturbs x after each certificate, and gives up only when it has come back this often.
CERTIFICATES_NEEDED = 3
PERTURBATION = 1e-2
# A certificate covers steps of this many times the size of x, in float64 and in float32.
_RADIUS_IN_DOUBLE, _RADIUS_IN_SINGLE = 1e4, 1e2


def certifies(problem: Constrained, point: Point, slopes: Array) -> Array:
    """Farkas's lemma on the linearised constraints: yᵀ(c + Jd) > 0 for every d within a radius.

    If the constraints are convex, so is yᵀc, and no point within that radius is feasible.
    """
    radius = _RADIUS_IN_DOUBLE if problem.is_double else _RADIUS_IN_SINGLE
    y, Jty = point.multipliers, point.lagrangian_gradient - point.gradient
    distance = problem.distance_to_bound(point._replace(lagrangian_gradient=Jty))
    bound = jnp.abs(Jty) + problem.eps * jnp.abs(point.gradient)
    decrease = dot(bound, jnp.minimum(distance, radius * sizes(point.x)))
    # A feasible set that is merely far away leaves Jᵀy as large as its terms.
    terms = dot(jnp.abs(y), slopes)
    excess = dot(y, point.constraints)
    violated = jnp.abs(problem.violation(point.constraints)) > problem.default_tol * slopes
    return (decrease < excess) & ((decrease <= terms) | (max_norm(Jty) == 0)) & jnp.any(violated)


def refutes(problem: Constrained, point: Point, x: Array, slopes: Array) -> Array:
    """Whether yᵀc curves down on the way to x and is lower there, despite a certificate."""
    y, Jty = point.multipliers, point.lagrangian_gradient - point.gradient
    change = dot(y, problem.constraints(x) - point.constraints)
    rounding = 10 * problem.eps * dot(jnp.abs(y), jnp.abs(point.constraints) + slopes)
    return change < jnp.minimum(dot(Jty, x - point.x), 0) - rounding
