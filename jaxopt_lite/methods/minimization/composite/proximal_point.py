"""The proximal point method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, require_positive, static
from jaxopt_lite.methods.minimization.composite.start import feasible_start
from jaxopt_lite.methods.minimization.composite.step_size import ForwardBackward, default_step_size
from jaxopt_lite.methods.minimization.composite.subproblem import Penalised, solve_inner
from jaxopt_lite.problems.minimization.form import Minimization, Point

# Longer steps converge faster, but make harder subproblems.
_GROWTH = 2.0


class ProximalPointState(NamedTuple):
    point: Point
    step_size: Array
    inner_step_size: Array
    evaluations: Array


class ProximalPoint(ForwardBackward):
    """x ← argmin F(u) + ‖u − x‖²/2t, where F is the whole objective: an implicit gradient step.

    On a convex problem it converges for any t, however large. `fista` solves each subproblem.

    Attributes:
        step_size: A fixed t, or a schedule. By default t doubles whenever a subproblem is solved
            in time.
        inner_tol: The factor by which a subproblem's residual must fall.
        max_inner_steps: The most trials for one subproblem.

    Examples:
        >>> solution = jl.minimize(
        ...     lambda x: (x - 2) ** 2, 0.0, prox=jl.prox.l1(1.0), method=jl.proximal_point()
        ... )
        >>> print(f"{solution.x:.2f}")
        1.50

    References:
        Rockafellar, "Monotone operators and the proximal point algorithm", 1976.
    """

    name = "proximal_point"
    max_steps = 1000
    patience = 30

    inner_tol: Scalar = 0.01
    max_inner_steps: int = static(default=200)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(inner_tol=self.inner_tol, max_inner_steps=self.max_inner_steps)

    def start(self, problem: Minimization, guess: Array) -> ProximalPointState:
        point = problem.evaluate(feasible_start(problem, guess))
        step_size = self.first_step_size(point)
        inner_step_size = jnp.minimum(step_size, default_step_size(point))
        return ProximalPointState(point, step_size, inner_step_size, jnp.int32(1))

    def step(self, problem: Minimization, state: ProximalPointState) -> ProximalPointState:
        x, step_size = state.point.x, state.step_size
        subproblem = Penalised(**vars(problem), penalty=1 / step_size, target=x)
        inner = solve_inner(
            subproblem, x, state.inner_step_size, self.inner_tol, self.max_inner_steps
        )
        if self.step_size is None:
            # Beyond this, the proximal term is lost in the rounding of the curvature.
            grows = inner.finished & (problem.eps * step_size < inner.step_size)
            step_size = jnp.where(grows, _GROWTH * step_size, step_size)
        evaluations = state.evaluations + inner.evaluations + 1
        point = problem.evaluate(inner.x)
        return ProximalPointState(point, step_size, inner.step_size, evaluations)


proximal_point = ProximalPoint
