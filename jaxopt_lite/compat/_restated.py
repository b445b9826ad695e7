"""One of our problems, judged by one of JAXopt's stopping rules."""

import functools
from typing import Any

from jax import Array, lax
from jax.tree_util import Partial

from jaxopt_lite.compat._results import State
from jaxopt_lite.compat.tree_util import tree_conj
from jaxopt_lite.core import PyTree, Scalar
from jaxopt_lite.engine.form import Form, Iterate, Measure, Outputs, Statement
from jaxopt_lite.engine.solution import Multipliers, Solution
from jaxopt_lite.problems.convex.data import Guess
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.equations.form import System
from jaxopt_lite.problems.least_squares.form import Fit
from jaxopt_lite.problems.minimization.form import Minimization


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
