"""A user's own `init`/`update` pair, made into a method."""

from typing import Any, NamedTuple

from jax import Array

from jaxopt_lite.core.status import first_status
from jaxopt_lite.engine.form import Statement
from jaxopt_lite.engine.method import Method
from jaxopt_lite.engine.mixed import Mixed
from jaxopt_lite.problems.minimization.form import Minimization, Point


class ForeignState(NamedTuple):
    point: Point  # evaluated again, so that the problem judges it and not the method
    own: Any
    status: Array


class Foreign(Method):
    solves = ("smooth", "bound-constrained", "set-constrained", "composite")
    patience = 200

    pair: Mixed
    statement: Statement

    def start(self, problem: Minimization, guess: Array) -> ForeignState:
        own = self.pair.tree.init(self.statement, problem.layout.unflatten(guess))
        return self._observe(problem, own)

    def step(self, problem: Minimization, state: ForeignState) -> ForeignState:
        return self._observe(problem, self.pair.tree.update(self.statement, state.own))

    def _observe(self, problem: Minimization, own: Any) -> ForeignState:
        if not hasattr(own, "x"):
            raise TypeError(f"A method's state needs a field x, and {type(own).__name__} has none.")
        point = problem.evaluate(problem.layout.flatten(own.x))
        return ForeignState(point, own, getattr(own, "status", first_status()))
