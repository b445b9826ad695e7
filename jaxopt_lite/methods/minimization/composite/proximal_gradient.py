"""The proximal gradient method, and its special case for a set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.methods.minimization.composite.start import feasible_start
from jaxopt_lite.methods.minimization.composite.step_size import ForwardBackward
from jaxopt_lite.problems.minimization.form import Minimization, Point


class ProximalState(NamedTuple):
    point: Point
    step_size: Array
    searching: Array


class ProximalGradient(ForwardBackward):
    """x ← prox(x − t∇f(x), t). On convex problems the error in the value falls as O(1/k).

    Attributes:
        step_size: A fixed t, at most 1/L for a gradient with Lipschitz constant L, or a
            schedule. By default t follows the local curvature, with backtracking.

    Examples:
        >>> solution = jl.minimize(
        ...     lambda x: (x - 2) ** 2, 0.0, prox=jl.prox.l1(1.0), method=jl.proximal_gradient()
        ... )
        >>> print(f"{solution.x:.2f}")
        1.50

    References:
        Beck, *First-Order Methods in Optimization*, 2017, chapter 10.
    """

    name = "proximal_gradient"

    def start(self, problem: Minimization, guess: Array) -> ProximalState:
        point = problem.evaluate(feasible_start(problem, guess))
        return ProximalState(point, self.first_step_size(point), jnp.bool(False))

    def step(self, problem: Minimization, state: ProximalState) -> ProximalState:
        point, step_size = state.point, state.step_size
        new = problem.evaluate(problem.prox(point.x - step_size * point.gradient, step_size))
        accepted, step_size = self.backtrack(problem, point, new, step_size)
        return ProximalState(control.select(accepted, new, point), step_size, ~accepted)


class ProjectedGradient(ProximalGradient):
    """x ← P(x − t∇f(x)), where P projects onto the `domain` or the `bounds`.

    Attributes:
        step_size: As in `proximal_gradient`.

    Examples:
        >>> solution = jl.minimize(
        ...     lambda x: (x - 2) ** 2, 0.0, bounds=(0, 1), method=jl.projected_gradient()
        ... )
        >>> print(solution.x)
        1.0

    References:
        Goldstein, "Convex programming in Hilbert space", 1964.
    """

    name = "projected_gradient"
    solves = ("smooth", "bound-constrained", "set-constrained")


proximal_gradient = ProximalGradient
projected_gradient = ProjectedGradient
