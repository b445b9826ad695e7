"""The accelerated proximal gradient method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.struct import static
from jaxopt_lite.linalg.products import dot
from jaxopt_lite.methods.composite.step_size import ForwardBackward
from jaxopt_lite.problems.minimization import Minimization, Point


class FistaState(NamedTuple):
    point: Point
    previous: Point
    weight: Array  # tθ² of the last step, which grows as k²; zero at a restart
    theta: Array  # θ of the last step
    step_size: Array
    searching: Array
    evaluations: Array


class Fista(ForwardBackward):
    """Beck and Teboulle's FISTA. On convex problems the error in the value falls as O(1/k²).

    y = x + (θ − 1)/θ⁺ · (x − x⁻) and x⁺ = prox(y − t⁺∇f(y), t⁺), where t⁺θ⁺(θ⁺ − 1) = tθ².
    If f is quadratic, ∇f(y) follows from the last two gradients, which halves the work.

    Attributes:
        step_size: A fixed t, at most 1/L for a gradient with Lipschitz constant L. By default t
            follows the local curvature, with backtracking.
        restart: Drop the momentum when it points uphill. This gives linear convergence on
            strongly convex problems without knowing how strongly.

    Examples:
        >>> solution = jl.minimize(lambda x: (x - 2) ** 2, 0.0, prox=jl.prox.l1(1.0))
        >>> print(solution.x.round(3))
        1.5

    References:
        Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse
        problems", 2009. Scheinberg, Goldfarb and Bai, "Fast first-order methods for composite
        convex optimization with backtracking", 2014. O'Donoghue and Candès, "Adaptive restart
        for accelerated gradient schemes", 2015.
    """

    name = "fista"

    restart: bool = static(default=True)

    def start(self, problem: Minimization, guess: Array) -> FistaState:
        point = problem.evaluate(problem.confine(guess))
        zero, step_size = jnp.zeros_like(point.value), self.first_step_size(point)
        return FistaState(point, point, zero, zero + 1, step_size, jnp.bool(False), jnp.int32(1))

    def step(self, problem: Minimization, state: FistaState) -> FistaState:
        point, previous, step_size = state.point, state.previous, state.step_size
        theta = (1 + jnp.sqrt(1 + 4 * state.weight / step_size)) / 2
        momentum = (state.theta - 1) / theta
        ahead = point.x + momentum * (point.x - previous.x)
        if problem.is_quadratic():
            gradient = point.gradient + momentum * (point.gradient - previous.gradient)
            base, evaluations = Point(ahead, point.value, gradient), 1  # Its value goes unused.
        else:
            base, evaluations = problem.evaluate(problem.confine(ahead)), 2

        new = problem.evaluate(problem.prox(base.x - step_size * base.gradient, step_size))
        accepted, next_size = self.review(problem, base, new, step_size)
        # Momentum that leaves the function's domain must go, whatever the step size.
        forget = ~accepted & ~jnp.isfinite(base.value)
        if self.restart:
            forget |= accepted & (dot(base.x - new.x, new.x - point.x) > 0)
        moved = (new, point, step_size * theta**2, theta)
        point, previous, weight, theta = control.select(accepted, moved, tuple(state[:4]))
        return FistaState(
            point,
            previous,
            jnp.where(forget, 0, weight),
            jnp.where(forget, 1, theta),
            next_size,
            ~accepted,
            state.evaluations + evaluations,
        )


fista = Fista
