"""Where the interior-point method starts."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg.products import dot, max_norm
from jaxopt_lite.problems.convex.central_path import Triple, central_identity, lift, residuals
from jaxopt_lite.problems.convex.data import Guess
from jaxopt_lite.problems.convex.form import Program


def interior_start(problem: Program, guess: Guess) -> tuple[Triple, Array]:
    """A point inside the cone, at the scale of the data, and its barrier parameter.

    Every slack times its multiplier is about the same. So a limit that is far away, such as a
    bound of 1e10, gets a tiny multiplier and does not disturb the steps.
    """
    cone, units, x = problem.cone, problem.units, guess.point.x
    slack = problem.slack(x) / units.rows
    violation = jnp.where(cone.is_orthant, jnp.minimum(slack, 0), slack)
    length = jnp.maximum(max_norm(violation), jnp.minimum(1, problem.length_at(x)))
    force = units.force if problem.P is None else jnp.maximum(units.force, units.curvature * length)
    per_slack, per_dual = length * units.rows, force / units.rows
    identity = central_identity(problem)
    # The scaling of a semidefinite cone has no derivative where s∘y repeats an eigenvalue.
    uneven = cone.map(identity, lambda _, e: e * (1 + jnp.arange(e.size) / e.size), identity)

    if not guess.has_dual:
        room = cone.map(slack / length, lambda _, part: jnp.zeros_like(part), slack)
        room = jnp.maximum(room, 1)
        return Triple(x, per_dual * uneven / room, per_slack * identity * room), length * force

    # A warm start backs away from the boundary by as much as it is in error.
    given = guess.point.dual
    gradient = residuals(problem, Triple(x, given, slack))[0]
    slack, dual = slack / length, given / per_dual
    errors = [
        max_norm(slack - cone.project(slack)),
        max_norm(units.sizes * gradient) / force,
        jnp.abs(dot(slack, dual)) / jnp.maximum(jnp.sum(identity), 1),
    ]
    barrier = lax.stop_gradient(jnp.clip(jnp.max(jnp.stack(errors)), problem.eps, 1))
    dual, slack = lift(problem, lax.stop_gradient(slack - dual), barrier)
    dual = jnp.where(cone.is_zero, given, per_dual * (dual + barrier * (uneven - identity)))
    return Triple(x, dual, per_slack * slack), barrier * length * force
