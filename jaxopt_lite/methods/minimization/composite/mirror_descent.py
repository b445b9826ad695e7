"""Mirror descent."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.methods.minimization.composite.distances import Mirror
from jaxopt_lite.problems.minimization.form import Minimization, Point
from jaxopt_lite.tracing import Closure


class MirrorState(NamedTuple):
    point: Point
    step_size: Array
    steps: Array  # so far, for a schedule
    searching: Array


class MirrorDescent(Mirror):
    """x ← argmin t·(∇f(x)ᵀu + g(u)) + D(u, x), where D is the Bregman divergence of some h.

    With the entropy on a simplex this is the exponentiated gradient step x ∝ x·exp(−t∇f(x)),
    whose bound on the error grows only as log n.

    Attributes:
        step_size: A fixed t, or a function from the number of steps so far to t, such as an
            Optax schedule. By default t follows the curvature relative to h, with backtracking.
        distance: `"entropy"` (the default on a simplex), `"euclidean"` (the default elsewhere),
            or functions `(mirror_map, projection)` on pytrees like x, for the step
            `projection(mirror_map(x) − t∇f(x))`. They must lead into the problem's `domain`, by
            which the result is judged.

    Examples:
        >>> solution = jl.minimize(
        ...     lambda x: jnp.sum((x - jnp.array([1.0, 0.5])) ** 2),
        ...     jnp.ones(2) / 2,
        ...     domain=jl.sets.simplex(),
        ...     method=jl.mirror_descent(),
        ... )
        >>> print(*(f"{entry:.2f}" for entry in solution.x))
        0.75 0.25

    References:
        Beck and Teboulle, "Mirror descent and nonlinear projected subgradient methods for convex
        optimization", 2003. Bauschke, Bolte and Teboulle, "A descent lemma beyond Lipschitz
        gradient continuity", 2017.
    """

    name = "mirror_descent"

    def specialise(self, problem: Minimization) -> Self:
        method = super().specialise(problem)
        if not callable(self.step_size):
            return method
        return method.replace(step_size=Closure.capture(self.step_size, jnp.int32(0)))

    def start(self, problem: Minimization, guess: Array) -> MirrorState:
        point = problem.evaluate(self.geometry.interior_start(problem, guess))
        scheduled = callable(self.step_size)
        step_size = jnp.zeros_like(point.value) if scheduled else self.first_step_size(point)
        return MirrorState(point, step_size, jnp.int32(0), jnp.bool(False))

    def step(self, problem: Minimization, state: MirrorState) -> MirrorState:
        point, step_size = state.point, state.step_size
        if isinstance(self.step_size, Closure):
            step_size = self.step_size(state.steps).astype(problem.dtype)
        new = problem.evaluate(self.geometry.step(problem, point.x, point.gradient, step_size))
        length = self.geometry.length_squared(problem, new.x, point.x)
        accepted, step_size = self.backtrack(problem, point, new, step_size, length_squared=length)
        point = control.select(accepted, new, point)
        return MirrorState(point, step_size, state.steps + accepted, ~accepted)


mirror_descent = MirrorDescent
