"""What line-search methods share: pick a direction, search along it, update the memory."""

from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Status, control, first_status
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import divide, dot, max_norm
from jaxopt_lite.linalg.box_quadratic import advance, breakpoints
from jaxopt_lite.methods.line_search.base import LineSearch, SearchState, Trial
from jaxopt_lite.methods.line_search.wolfe import StrongWolfe
from jaxopt_lite.problems.minimization.form import Minimization, Point

# A move that keeps less than this share of its slope, once x is rounded, has gone nowhere.
_LEAST_KEPT = 0.1

# What a method keeps between steps. Each narrows this to a type of its own.
Memory: TypeAlias = Any


class DescentState(NamedTuple):
    point: Point
    memory: Memory
    direction: Array | None  # kept only if it is costly, else None
    step_size: Array  # the next to try
    search: SearchState
    searching: Array
    failures: Array  # searches in a row that went nowhere

    @property
    def status(self) -> Array:
        # A failure clears the memory, so by the third, steepest descent has failed too.
        return first_status((self.failures >= 3, Status.STALLED))


class Move(NamedTuple):
    """One trial, from `old` to `new`."""

    old: Point
    new: Point
    kept: Point  # where the method stands afterwards: one of those two
    direction: Array
    origin: Trial
    trial: Trial
    accepted: Array
    failed: Array  # the search went nowhere, so the method should start afresh


class Descent(Method):
    """x ← x + t·d. Each call to `step` is one trial of t."""

    line_search: LineSearch = StrongWolfe()

    # Whether to skip `direction` during a search; a cheap one is faster to compute again.
    costly_direction: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.line_search, LineSearch):
            raise TypeError(
                f"line_search is {self.line_search!r}; it must come from a call such as "
                "jl.line_search.armijo() or jl.line_search.fixed(0.1)."
            )

    @property
    def patience(self) -> int:  # type: ignore[override]
        return self.line_search.patience

    @property
    def never_worsens(self) -> bool:  # type: ignore[override]
        return self.line_search.monotone

    def first_memory(self, problem: Minimization, point: Point) -> Memory:
        """By default, the memory is whether the last search failed."""
        return jnp.bool(False)

    def direction(self, problem: Minimization, point: Point, memory: Memory) -> Array:
        """A descent direction d. With bounds, x + d must lie within them."""
        raise NotImplementedError

    def first_trial(self, point: Point, memory: Memory, direction: Array, slope: Array) -> Array:
        """The first t to try."""
        return jnp.ones_like(slope)

    def update_memory(self, problem: Minimization, memory: Memory, move: Move) -> Memory:
        """The memory after a trial. While a search goes on, it must give the same direction."""
        return move.failed

    def start(self, problem: Minimization, guess: Array) -> DescentState:
        point = problem.evaluate(problem.confine(guess))
        keeps_direction = self.costly_direction or problem.bounds is not None
        return DescentState(
            point,
            self.first_memory(problem, point),
            jnp.zeros_like(guess) if keeps_direction else None,
            jnp.zeros_like(point.value),
            self.line_search.init(point.value),
            jnp.bool(False),
            jnp.int32(0),
        )

    def step(self, problem: Minimization, state: DescentState) -> DescentState:
        point, memory, bounds = state.point, state.memory, problem.bounds

        def new_direction(_: Array | None) -> Array:
            return self.direction(problem, point, memory)

        if state.direction is None:
            direction = new_direction(None)
        else:
            direction = control.when(~state.searching, new_direction, state.direction)
        origin = Trial(jnp.zeros_like(point.value), point.value, dot(point.gradient, direction))
        proposal = self.first_trial(point, memory, direction, origin.slope)
        step_size, search = control.select(
            state.searching,
            (state.step_size, state.search),
            self.line_search.begin(state.search, origin, proposal),
        )

        if bounds is None:
            x = point.x + step_size * direction
        else:
            longest = jnp.min(breakpoints(point.x, direction, *bounds))
            step_size = jnp.minimum(step_size, longest)
            x = advance(point.x, direction, step_size, *bounds)
            x = jnp.where(jnp.isnan(x), point.x, x)
        new = problem.evaluate(x)
        trial = Trial(step_size, new.value, dot(new.gradient, direction))
        result = self.line_search.assess(search, origin, trial)
        accepted, longer = result.accepted, result.step_size > step_size

        # A negligible move, with no longer one to come, ends the search.
        negligible = control.when(
            state.searching,
            lambda small: small | _is_rounded_away(point, new, step_size * origin.slope),
            is_negligible(problem, point, new),
        )
        if bounds is not None:
            stopped = step_size >= longest
            accepted |= stopped & longer & trial.finite
            negligible &= ~(stopped & accepted & (step_size > 0))
        failed = (result.failed & ~accepted) | (negligible & (accepted | ~longer))
        if self.line_search.needs_descent:
            accepted, failed = accepted & (origin.slope < 0), failed | ~(origin.slope < 0)
        else:
            failed &= step_size > 0  # A schedule may start from zero.
        kept = control.select(accepted, new, point)
        move = Move(point, new, kept, direction, origin, trial, accepted & ~failed, failed)
        return DescentState(
            move.kept,
            self.update_memory(problem, memory, move),
            None if state.direction is None else direction,
            result.step_size,
            result.state,
            ~(accepted | failed),
            jnp.where(failed, state.failures + 1, jnp.where(accepted, 0, state.failures)),
        )


def is_negligible(problem: Minimization, old: Point, new: Point) -> Array:
    """Whether a move is within the rounding of x."""
    return jnp.all(jnp.abs(new.x - old.x) <= 2 * problem.eps * jnp.abs(old.x))


def _is_rounded_away(old: Point, new: Point, predicted: Array) -> Array:
    """Whether only entries that hardly matter have moved, as one near zero always can."""
    return jnp.abs(dot(old.gradient, new.x - old.x)) < _LEAST_KEPT * jnp.abs(predicted)


def default_length(x: Array) -> Array:
    """How far to move with no curvature known: 1, unless that is nothing beside x."""
    return jnp.maximum(1, 1e-3 * max_norm(x))


def default_scale(point: Point) -> Array:
    """The multiple of the gradient that has the default length."""
    return divide(default_length(point.x), max_norm(point.gradient), 1)
