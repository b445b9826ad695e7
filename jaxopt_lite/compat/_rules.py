"""JAXopt's stopping rules, in the place of a problem's own.

A rule takes `(form, point, before, measure)`: the point, the one before it (the same, at the
start or after a rejected trial) and the problem's own measure. It returns what `tol` bounds.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar
from jaxopt_lite.engine.form import Measure
from jaxopt_lite.linalg import max_norm, norm
from jaxopt_lite.problems.convex.data import Point as PrimalDual
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.equations.form import Point as RootPoint
from jaxopt_lite.problems.equations.form import System
from jaxopt_lite.problems.least_squares.form import Fit
from jaxopt_lite.problems.minimization.form import Minimization, Point

# A matrix-free Gauss-Newton step is solved this far to find its length.
_STEP_ACCURACY = 1e-3


def gradient_norm(form: Minimization, point: Point, before: Point, measure: Measure) -> Array:
    """‖∇f‖₂, or with a prox or a set ‖x⁺ − x‖₂ / t for a step that suits the curvature."""
    return norm(form.residual(point, form.natural_step(point, measure.memory)))


def projected_gradient(form: Minimization, point: Point, before: Point, measure: Measure) -> Array:
    return max_norm(form.residual(point, jnp.ones((), form.dtype)))


def move_norm(p: int, form: Minimization, point: Point, before: Point, measure: Measure) -> Array:
    """How far a sweep moved x, in the p-norm, for p = 1 or 2."""

    def length(vector: Array) -> Array:
        return jnp.where(p == 1, jnp.sum(jnp.abs(vector)), norm(vector))

    step_size = form.natural_step(point, measure.memory)
    move, residual = length(point.x - before.x), length(form.residual(point, step_size))
    # Rejected trials also leave x where it was, so a short move alone proves nothing.
    return jnp.where(move > 0, jnp.maximum(move, step_size * residual), residual)


def newton_step(form: Fit, point: Point, before: Point, measure: Measure) -> Array:
    """The length of the full Gauss-Newton step."""
    curvature = form.curvature(form.gauss_newton(point), _STEP_ACCURACY)
    return norm(curvature.solve(form.free(point), form.on_face(point).gradient))


def gradient_or_step(
    gtol: Scalar, xtol: Scalar, form: Fit, point: Point, before: Point, measure: Measure
) -> Array:
    """Zero once ‖∇f‖∞ ≤ gtol or a step is shorter than xtol·(‖x‖ + xtol), and else one."""
    move = norm(point.x - before.x)
    short = (move > 0) & (move <= xtol * (norm(point.x) + xtol))
    return 1 - (short | (max_norm(point.gradient) <= gtol)).astype(form.dtype)


def residual_norm(form: System, point: RootPoint, before: RootPoint, measure: Measure) -> Array:
    return norm(point.residual)


def kkt_residual(form: Program, point: PrimalDual, before: PrimalDual, measure: Measure) -> Array:
    """The largest absolute error in stationarity, feasibility or complementarity."""
    dual = form.admissible(point.dual)
    gradient = form.hessian_product(point.x) + form.q + form.transpose(dual)
    rows = dual - form.admissible(dual - form.slack(point.x))
    return jnp.maximum(max_norm(gradient), max_norm(rows))
