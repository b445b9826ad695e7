"""Where the interior-point method starts."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg import dot, max_norm
from jaxopt_lite.problems.convex.central_path import Variables, interior_pair, residuals
from jaxopt_lite.problems.convex.data import Guess
from jaxopt_lite.problems.convex.form import Program


def interior_start(problem: Program, guess: Guess) -> tuple[Variables, Array]:
    """A point inside the cone, at the scale of the data, and its barrier parameter.

    Every slack times its multiplier is about the same. So a constraint that is far away, such as a
    bound of 1e10, gets a tiny multiplier and does not disturb the steps.
    """
    cone, units, x = problem.cone, problem.units, guess.point.x
    slack = problem.slack(x) / units.rows
    violation = jnp.where(cone.is_orthant, jnp.minimum(slack, 0), slack)
    length = jnp.maximum(max_norm(violation), jnp.minimum(1, problem.length_at(x)))
    gradient = units.gradient
    if problem.P is not None:
        gradient = jnp.maximum(gradient, units.curvature * length)
    slack_unit, dual_unit = length * units.rows, gradient / units.rows
    identity = problem.identity
    # The scaling of a semidefinite cone has no derivative where s∘y repeats an eigenvalue.
    perturbed = cone.map(identity, lambda _, e: e * (1 + jnp.arange(e.size) / e.size), identity)

    if not guess.has_dual:
        distance = cone.map(slack / length, lambda _, part: jnp.zeros_like(part), slack)
        distance = jnp.maximum(distance, 1)
        dual, slack = dual_unit * perturbed / distance, slack_unit * identity * distance
        return Variables(x, dual, slack), length * gradient

    # A warm start backs away from the boundary by as much as it is in error.
    given = guess.point.dual
    r_dual = residuals(problem, Variables(x, given, slack))[0]
    slack, dual = slack / length, given / dual_unit
    errors = [
        max_norm(slack - cone.project(slack)),
        max_norm(units.sizes * r_dual) / gradient,
        jnp.abs(dot(slack, dual)) / jnp.maximum(jnp.sum(identity), 1),
    ]
    barrier = lax.stop_gradient(jnp.clip(jnp.max(jnp.stack(errors)), problem.eps, 1))
    dual, slack = interior_pair(problem, lax.stop_gradient(slack - dual), barrier)
    dual = jnp.where(cone.is_zero, given, dual_unit * (dual + barrier * (perturbed - identity)))
    return Variables(x, dual, slack_unit * slack), barrier * length * gradient
