"""Steepest descent, in several norms."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import PyTree, Scalar, derived, require_choice, static
from jaxopt_lite.linalg import Dense, Factors, Kind, divide, dot, max_norm
from jaxopt_lite.methods.line_search.armijo import Armijo, Nonmonotone
from jaxopt_lite.methods.line_search.base import LineSearch, constant_if_slight
from jaxopt_lite.methods.line_search.fixed import Fixed
from jaxopt_lite.methods.minimization.composite.scheduled import Schedule
from jaxopt_lite.methods.minimization.smooth.descent import (
    Descent,
    DescentState,
    Move,
    default_length,
)
from jaxopt_lite.problems.functions import trace_preconditioner
from jaxopt_lite.problems.minimization.form import Minimization, Point
from jaxopt_lite.tracing import Closure

# Backtracking only shrinks t, so each search starts above the last step.
_GROWTH = 2.0
# An unrolled derivative follows the choice of t through at least this many steps.
_EXACT_STEPS = 10


class GDMemory(NamedTuple):
    step_size: Array  # to propose; zero if none is known
    metric: Factors | None
    steps: Array


class GradientDescent(Descent):
    """x ← x − t·∇f(x), or the steepest descent in another norm.

    On a convex function whose gradient is L-Lipschitz, t = 1/L gives f − f* ≤ L‖x₀ − x*‖²/2k.

    Attributes:
        step_size: A number or an Optax schedule; short for `line_search=fixed(step_size)`.
        line_search: By default `armijo`, or `nonmonotone` for Barzilai-Borwein steps.
        barzilai_borwein: Try t = sᵀs/sᵀy (`"long"` or `True`) or sᵀy/yᵀy (`"short"`) first,
            where s is the last step and y the change in the gradient.
        norm: `"l2"`; `"l1"` moves only the steepest coordinate; `"linf"` moves all equally.
        metric: A positive definite matrix P on the flattened x, for the norm √(vᵀPv): the
            direction is −P⁻¹∇f.
        preconditioner: The same, given as a function `v -> P⁻¹v` on pytrees like x.

    Examples:
        >>> method = jl.gradient_descent(barzilai_borwein=True)
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Boyd and Vandenberghe, *Convex Optimization*, 2004, sections 9.3 and 9.4. Barzilai and
        Borwein, "Two-point step size gradient methods", 1988.
    """

    name = "gradient_descent"
    max_steps = 100_000

    line_search: LineSearch | None = None  # type: ignore[assignment]
    step_size: Scalar | Schedule | None = None
    barzilai_borwein: Literal["long", "short"] | bool = static(default=False)
    norm: Literal["l2", "l1", "linf"] = static(default="l2")
    metric: Array | None = None
    preconditioner: Callable[[PyTree], PyTree] | None = static(default=None)
    precondition: Closure | None = derived()  # what `specialise` makes of `preconditioner`

    def __post_init__(self) -> None:
        require_choice(self.norm, "norm", ("l2", "l1", "linf"))
        require_choice(self.barzilai_borwein, "barzilai_borwein", (False, True, "long", "short"))
        if (self.norm != "l2") + (self.metric is not None) + (self.preconditioner is not None) > 1:
            raise ValueError("norm, metric and preconditioner each set the norm; give only one.")
        if self.barzilai_borwein and (self.norm != "l2" or self.step_size is not None):
            raise ValueError("barzilai_borwein sets the step size itself, and needs norm='l2'.")
        if self.step_size is not None and self.line_search is not None:
            raise ValueError("step_size and line_search each set the step size; give only one.")
        search = self.line_search or (Nonmonotone() if self.barzilai_borwein else Armijo())
        if self.step_size is not None:
            search = Fixed(self.step_size)
        self.__dict__.update(line_search=search, step_size=None)
        super().__post_init__()

    def specialise(self, problem: Minimization) -> "GradientDescent":
        if self.metric is not None and jnp.shape(self.metric) != (problem.size, problem.size):
            raise ValueError(
                f"metric has shape {jnp.shape(self.metric)} but x has {problem.size} entries; "
                f"it must be {(problem.size, problem.size)}."
            )
        traced = trace_preconditioner(self.preconditioner, problem.layout, problem)
        return self.replace(preconditioner=None, precondition=traced)

    def first_memory(self, problem: Minimization, point: Point) -> GDMemory:
        metric = None
        if self.metric is not None:
            metric = Dense(self.metric.astype(problem.dtype)).factorise(Kind.DEFINITE).factors
        return GDMemory(jnp.zeros_like(point.value), metric, jnp.int32(0))

    def step(self, problem: Minimization, state: DescentState) -> DescentState:
        new = super().step(problem, state)
        sizes = jnp.stack([new.step_size, new.memory.step_size])
        constant = constant_if_slight(sizes, new.point.x - state.point.x, new.point.x)
        trial, first = jnp.where(new.memory.steps < _EXACT_STEPS, sizes, constant)
        return new._replace(step_size=trial, memory=new.memory._replace(step_size=first))

    def _steepest(self, problem: Minimization, memory: GDMemory, gradient: Array) -> Array:
        if self.precondition:
            return self.precondition(gradient)
        if memory.metric is not None:
            return memory.metric.solve(gradient)
        if self.norm == "l1":
            return jnp.where(jnp.arange(problem.size) == jnp.argmax(abs(gradient)), gradient, 0)
        return jnp.sum(abs(gradient)) * jnp.sign(gradient) if self.norm == "linf" else gradient

    def direction(self, problem: Minimization, point: Point, memory: GDMemory) -> Array:
        return -self._steepest(problem, memory, point.gradient)

    def first_trial(self, point: Point, memory: GDMemory, direction: Array, slope: Array) -> Array:
        first = divide(default_length(point.x), max_norm(direction), 1)
        return jnp.where(memory.step_size > 0, memory.step_size, first)

    def update_memory(self, problem: Minimization, memory: GDMemory, move: Move) -> GDMemory:
        t = move.trial.step_size
        step_size = _GROWTH * t
        if self.barzilai_borwein:
            curvature = jnp.where(move.accepted, move.trial.slope - move.origin.slope, 0)
            if self.barzilai_borwein == "short":
                y = jnp.where(move.accepted, move.new.gradient - move.old.gradient, 0)
                fitted = t * divide(curvature, dot(y, self._steepest(problem, memory, y)))
            else:
                fitted = t * divide(-move.origin.slope, curvature)
            step_size = jnp.where((curvature > 0) & jnp.isfinite(fitted), fitted, step_size)
        step_size = jnp.where(move.accepted, step_size, memory.step_size)
        step_size, steps = jnp.where(move.failed, 0, step_size), memory.steps + move.accepted
        return memory._replace(step_size=step_size, steps=steps)


gradient_descent = GradientDescent
