"""A step size that follows a schedule, for any method that takes a fixed one."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, first_status
from jaxopt_lite.engine import Form, Method, MethodState
from jaxopt_lite.problems.stationarity import PointLike
from jaxopt_lite.tracing import Closure

Schedule = Callable[[Array], Scalar]

# A schedule may start from zero.
_LEAST_PATIENCE = 1000


class ScheduledState(NamedTuple):
    point: PointLike
    rest: MethodState  # the method's own state, without the point
    steps: Array
    evaluations: Array
    status: Array


class Scheduled(Method):
    """A method with a fixed `step_size`, which a function of the step count sets anew."""

    solves = ()

    method: Method
    schedule: Closure

    @property
    def max_steps(self) -> int:  # type: ignore[override]
        return self.method.max_steps

    @property
    def patience(self) -> int:  # type: ignore[override]
        return max(self.method.patience, _LEAST_PATIENCE)

    def specialise(self, problem: Form) -> Self:
        return self.replace(method=self.method.specialise(problem))

    def start(self, problem: Form, guess: Array) -> ScheduledState:
        inner = self.method.start(problem, guess)
        return _wrap(inner, jnp.int32(0), getattr(inner, "evaluations", jnp.int32(1)))

    def step(self, problem: Form, state: ScheduledState) -> ScheduledState:
        step_size = jnp.maximum(self.schedule(state.steps).astype(problem.dtype), problem.eps**2)
        kept = {
            name: jnp.full_like(value, step_size)
            for name, value in state.rest._asdict().items()
            if name in ("step_size", "step_sizes")
        }
        inner = state.rest._replace(point=state.point, **kept)
        inner = self.method.replace(step_size=step_size).step(problem, inner)
        spent = getattr(inner, "evaluations", 1) - getattr(state.rest, "evaluations", 0)
        return _wrap(inner, state.steps + 1, state.evaluations + spent)


def _wrap(inner: MethodState, steps: Array, evaluations: Array) -> ScheduledState:
    status = getattr(inner, "status", first_status())
    return ScheduledState(inner.point, inner._replace(point=None), steps, evaluations, status)


def with_step_size(method: Method, step_size: Scalar | Schedule | None) -> Method:
    """`method` with a number or a schedule as its fixed step size."""
    if not callable(step_size):
        return method.replace(step_size=step_size)
    schedule = Closure.capture(lambda count: jnp.asarray(step_size(count)), jnp.int32(0))
    return Scheduled(method=method.replace(step_size=1.0), schedule=schedule)
