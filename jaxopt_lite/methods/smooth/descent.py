"""What line-search methods share: pick a direction, search along it, learn from the step."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.engine.method import Method
from jaxopt_lite.linalg.products import divide, dot, max_norm
from jaxopt_lite.methods.line_search.base import LineSearch, Trial
from jaxopt_lite.methods.line_search.strong_wolfe import StrongWolfe
from jaxopt_lite.problems.minimization import Minimization, Point


class Line(NamedTuple):
    direction: Array
    slope: Array  # of the objective along it, at the current point
    step_size: Array  # the next to try
    search: Any  # the line search's state


class DescentState(NamedTuple):
    point: Point
    memory: Any  # what the method has learnt
    line: Line
    searching: Array
    failures: Array  # searches in a row that went nowhere
    status: Array


class Descent(Method):
    """x ← x + t·d. Each call to `step` is one trial of t."""

    line_search: LineSearch = StrongWolfe()

    # Whether to skip `direction` during a search; a cheap one is faster to compute and discard.
    costly_direction: ClassVar[bool] = False

    def first_memory(self, problem: Minimization, point: Point) -> Any:
        raise NotImplementedError

    def direction(self, problem: Minimization, point: Point, memory: Any) -> Array:
        """A descent direction, scaled so that t = 1 is a good first trial."""
        raise NotImplementedError

    def learn(self, memory: Any, old: Point, new: Point, accepted: Array, failed: Array) -> Any:
        """The memory after a trial at `new`. After a `failed` search it should start afresh."""
        return memory

    def start(self, problem: Minimization, guess: Array) -> DescentState:
        point = problem.evaluate(guess)
        zero = jnp.zeros_like(point.value)
        line = Line(jnp.zeros_like(guess), zero, zero, self.line_search.init(point.value))
        memory = self.first_memory(problem, point)
        return DescentState(point, memory, line, jnp.bool(False), jnp.int32(0), first_status())

    def step(self, problem: Minimization, state: DescentState) -> DescentState:
        point = state.point
        zero = jnp.zeros_like(point.value)

        def aim(line: Line) -> Line:
            direction = self.direction(problem, point, state.memory)
            origin = Trial(zero, point.value, dot(point.gradient, direction))
            step_size, search = self.line_search.open(line.search, origin, zero + 1)
            return Line(direction, origin.slope, step_size, search)

        if self.costly_direction:
            line = control.when(~state.searching, aim, state.line)
        else:
            line = control.select(state.searching, state.line, aim(state.line))

        move = line.step_size * line.direction
        new = problem.evaluate(point.x + move)
        trial = Trial(line.step_size, new.value, dot(new.gradient, line.direction))
        verdict = self.line_search.judge(line.search, Trial(zero, point.value, line.slope), trial)

        # A move within the rounding of x, with no longer one to come, ends the search.
        negligible = jnp.all(jnp.abs(move) <= 2 * problem.eps * jnp.abs(point.x))
        exhausted = negligible & (verdict.accepted | (verdict.step_size <= line.step_size))
        downhill = line.slope < 0
        accepted = verdict.accepted & downhill
        failed = verdict.failed | exhausted | ~downhill
        failures = jnp.where(failed, state.failures + 1, jnp.where(accepted, 0, state.failures))
        return DescentState(
            control.select(accepted, new, point),
            self.learn(state.memory, point, new, accepted & ~failed, failed),
            line._replace(step_size=verdict.step_size, search=verdict.state),
            ~(accepted | failed),
            failures,
            # The first failure clears the memory, so the second is that of steepest descent.
            first_status((failures >= 2, Status.STALLED)),
        )


def cautious_scale(point: Point) -> Array:
    """With no curvature known, the multiple of the gradient that moves x by about 1."""
    return divide(jnp.maximum(1, 1e-3 * max_norm(point.x)), max_norm(point.gradient))


class Pair(NamedTuple):
    """A step s and the change y in the gradient along it."""

    s: Array
    y: Array
    curvature: Array  # sᵀy
    scale: Array  # sᵀy / yᵀy, the inverse curvature along the step
    usable: Array  # if false, s and y are zero


def secant_pair(old: Point, new: Point, accepted: Array) -> Pair:
    s = jnp.where(accepted, new.x - old.x, 0)
    y = jnp.where(accepted, new.gradient - old.gradient, 0)
    curvature = dot(s, y)
    scale = divide(curvature, dot(y, y))
    # With sᵀy ≤ 0 an update would lose positive definiteness; so would one that overflows.
    tiny = jnp.finfo(s.dtype).tiny
    usable = (curvature > tiny) & (scale > tiny) & jnp.isfinite(scale)
    return Pair(jnp.where(usable, s, 0), jnp.where(usable, y, 0), curvature, scale, usable)
