"""JAXopt's stopping rules, in the place of a problem's own.

A rule takes `(form, point, before, measure)`: the point, the one before it (the same, at the
start or after a rejected trial) and the problem's own measure. It returns what `tol` bounds.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxopt_lite.compat._types import State
from jaxopt_lite.compat.tree_util import tree_conj
from jaxopt_lite.core import PyTree, Scalar
from jaxopt_lite.engine import Form, Iterate, Measure, Multipliers, Outputs, Solution, Statement
from jaxopt_lite.linalg import max_norm, norm
from jaxopt_lite.problems.convex.data import Guess
from jaxopt_lite.problems.convex.data import Point as PrimalDual
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.equations.form import Point as RootPoint
from jaxopt_lite.problems.equations.form import System
from jaxopt_lite.problems.least_squares.form import Fit
from jaxopt_lite.problems.minimization.form import Minimization, Point

# A matrix-free Gauss-Newton step is solved this far to find its length.
_STEP_ACCURACY = 1e-3


class Restated(Statement):
    """A problem that is judged by `rule`."""

    statement: Statement
    rule: Partial
    multipliers: Multipliers | None = None  # to start from

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[Form, Array | Guess]:
        if self.multipliers is not None:
            warm_start = starting_from(x0, self.multipliers)
        form, guess = self.statement.bind(x0, warm_start)
        kind: type = type(form)
        return _with_rule(kind)(**vars(form), rule=self.rule), guess


def starting_from(x: PyTree, multipliers: Multipliers, state: State | None = None) -> Solution:
    """What `warm_start` reads of a solution."""
    unknown: Any = None
    return Solution(x, unknown, None, multipliers, unknown, unknown, unknown, unknown, state=state)


def state_fields(form: Form, point: Iterate) -> dict[str, PyTree]:
    """The fields of a solver's state that describe the function at `point`."""
    if isinstance(form, Program):
        return {"value": form.value(point.x)}
    if isinstance(form, System):
        return {"value": form.image.unflatten(point.residual)}
    assert isinstance(form, Minimization)
    found = {"value": point.value, "grad": tree_conj(form.layout.unflatten(point.gradient))}
    if isinstance(form, Fit):
        found["residual"] = form.image.unflatten(form.residuals(point.x))
    return found


@functools.cache
def _with_rule(kind: type) -> type:
    """The subclass of a form that stops by its `rule`."""

    class Judged(kind, kw_only=True):  # type: ignore[call-arg]
        rule: Partial

        verify = Form.verify

        def outputs(self, z: PyTree, point: Iterate, status: Array) -> Outputs:
            # The engine's own value lacks a derivative where a prox term's value is unknown.
            at = z if isinstance(self, Program) else self.evaluate(z)
            return super().outputs(z, point, status)._replace(details=state_fields(self, at))

        def measure(
            self, point: Iterate, previous: tuple[Iterate, Measure] | None, tol: Scalar
        ) -> Measure:
            measure = super().measure(point, previous, tol)
            before = point if previous is None else previous[0]
            error = self.rule(*lax.stop_gradient((self, point, before, measure)))
            return measure._replace(optimality=lax.stop_gradient(error))

    return Judged


def gradient_norm(form: Minimization, point: Point, before: Point, measure: Measure) -> Array:
    """‖∇f‖₂, or with a prox or a set ‖x⁺ − x‖₂ / t for a step that suits the curvature."""
    return norm(form.residual(point, form.natural_step(point, measure.memory)))


def projected_norm(form: Minimization, point: Point, before: Point, measure: Measure) -> Array:
    return max_norm(form.residual(point, jnp.ones((), form.dtype)))


def move_norm(p: int, form: Minimization, point: Point, before: Point, measure: Measure) -> Array:
    """How far a sweep moved x, in the p-norm, for p = 1 or 2."""

    def length(vector: Array) -> Array:
        return jnp.where(p == 1, jnp.sum(jnp.abs(vector)), norm(vector))

    step_size = form.natural_step(point, measure.memory)
    move, residual = length(point.x - before.x), length(form.residual(point, step_size))
    # Rejected trials also leave x where it was, so a short move alone proves nothing.
    return jnp.where(move > 0, jnp.maximum(move, step_size * residual), residual)


def newton_step_norm(form: Fit, point: Point, before: Point, measure: Measure) -> Array:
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
