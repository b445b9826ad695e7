"""One minimisation in a sequence: its problem, and how it is getting on."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import PyTree
from jaxopt_lite.engine import Algorithm
from jaxopt_lite.engine.catalogue import choose
from jaxopt_lite.methods.constrained.sequential.units import Units, stationarity
from jaxopt_lite.problems.bounds import Bounds
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import Point
from jaxopt_lite.problems.minimization.form import Minimization
from jaxopt_lite.problems.minimization.form import Point as InnerPoint
from jaxopt_lite.tracing import Closure


class InnerState(Protocol):
    """The state of a method for `minimize`; `Method` lists the fields that it may also have."""

    @property
    def point(self) -> InnerPoint: ...


class Subproblem(NamedTuple):
    """A stage's problem as any method for `minimize` takes it, in the variable x / scale."""

    method: Algorithm
    form: Minimization
    scale: Array

    @classmethod
    def of(
        cls,
        problem: Constrained,
        merit: Callable[[Array, Array], Array],
        inner: Algorithm | str | None,
        x: Array,
        scale: Array,
    ) -> Self:
        """For minimising `merit(f, c)` by the method `inner`."""

        def function(tree: PyTree) -> Array:
            x = scale * problem.layout.flatten(tree)
            return merit(problem.value(x), problem.constraints(x))

        bounds = problem.bounds and Bounds(*(side / scale for side in problem.bounds))
        closure = Closure.trace(function, problem.layout.unflatten(x))
        form = Minimization(problem.layout, closure, bounds=bounds)
        return cls(choose(inner, form), form, scale)

    def value(self, x: Array) -> Array:
        return self.form.value(x / self.scale)

    def start(self, x: Array) -> InnerState:
        return self.method.start(self.form, x / self.scale)

    def position(self, inner: InnerState) -> Array:
        """The x of the inner method's state."""
        return self.scale * inner.point.x

    def residual(self, problem: Constrained, inner: InnerState) -> Array:
        return stationarity(problem, self.position(inner), inner.point.gradient / self.scale)


class Stage(NamedTuple):
    origin: Array  # where the last stage ended
    max_violation: Array  # the scaled violation beyond which x has diverged
    scale: Array  # of its variables
    first_residual: Array
    lowest_residual: Array
    lowest_value: Array
    trials: Array
    last_low: Array  # the trial that last set a new low

    @classmethod
    def open(
        cls, problem: Constrained, sub: Subproblem, inner: InnerState, x: Array, limit: Array
    ) -> Self:
        residual, zero = sub.residual(problem, inner), jnp.int32(0)
        return cls(x, limit, sub.scale, residual, residual, inner.point.value, zero, zero)

    def after_trial(self, value: Array, residual: Array, eps: float) -> Self:
        lower_value = value < self.lowest_value - 4 * eps * jnp.abs(self.lowest_value)
        lower_residual = residual < self.lowest_residual
        return self._replace(
            lowest_residual=jnp.where(lower_residual, residual, self.lowest_residual),
            lowest_value=jnp.where(lower_value, value, self.lowest_value),
            trials=self.trials + 1,
            last_low=jnp.where(lower_value | lower_residual, self.trials + 1, self.last_low),
        )


class Outcome(NamedTuple):
    """What a method knows when it judges a stage, or sets up the next."""

    point: Point
    units: Units
    residual: Array  # the `stationarity` of the stage's gradient
    first_residual: Array
    lowest_residual: Array  # before this trial
    stalled: Array  # the inner method can get no further
