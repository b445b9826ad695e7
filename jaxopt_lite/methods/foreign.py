"""A user's own `init`/`update` pair, made into a method."""

from typing import NamedTuple, Self

from jax import Array

from jaxopt_lite.core import PyTree, control, derived, first_status
from jaxopt_lite.engine import Method, Statement
from jaxopt_lite.methods.minimization.composite.start import origin
from jaxopt_lite.problems.minimization.form import KINDS, Minimization, Point
from jaxopt_lite.tracing import Closure, Mixed


class ForeignState(NamedTuple):
    point: Point  # evaluated again, so that the problem judges it and not the method
    own: PyTree
    status: Array


class Foreign(Method):
    solves = KINDS
    patience = 200

    # `specialise` turns the first two of these into the last two.
    pair: Mixed | None
    statement: Statement | None
    first: Closure = derived()
    following: Closure = derived()

    def specialise(self, problem: Minimization) -> Self:
        assert self.pair is not None
        pair, statement, x = self.pair.tree, self.statement, origin(problem)
        first = Closure.capture(lambda x: pair.init(statement, problem.layout.unflatten(x)), x)
        if not hasattr(first.outputs, "x"):
            kind = type(first.outputs).__name__
            raise TypeError(f"A method's state needs a field x, and {kind} has none.")
        state = first(x) if control.inside_shard_map() else first.outputs
        following = Closure.capture(lambda own: pair.update(statement, own), state)
        return self.replace(pair=None, statement=None, first=first, following=following)

    def start(self, problem: Minimization, guess: Array) -> ForeignState:
        return self._observe(problem, self.first(guess))

    def step(self, problem: Minimization, state: ForeignState) -> ForeignState:
        return self._observe(problem, self.following(state.own))

    def _observe(self, problem: Minimization, own: PyTree) -> ForeignState:
        point = problem.evaluate(problem.layout.flatten(own.x))
        return ForeignState(point, own, getattr(own, "status", first_status()))
