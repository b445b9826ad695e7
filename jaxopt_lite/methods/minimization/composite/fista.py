"""The accelerated proximal gradient method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, control, require, static
from jaxopt_lite.linalg import dot
from jaxopt_lite.methods.minimization.composite.start import feasible_start
from jaxopt_lite.methods.minimization.composite.step_size import ForwardBackward, tie_tolerance
from jaxopt_lite.problems.minimization.form import Minimization, Point

# A restart halves θ. Going back to 1 would spend many steps on regaining the momentum.
_KEPT_WEIGHT = 1 / 4


class Extrapolated(NamedTuple):
    """The extrapolated point y."""

    x: Array
    gradient: Array | None  # kept only for a quadratic, whose gradient extrapolates with x


class FistaState(NamedTuple):
    point: Point
    y: Extrapolated
    weight: Array  # tθ² of the last step, which grows as k²
    step_size: Array
    searching: Array
    evaluations: Array


class Fista(ForwardBackward):
    """Beck and Teboulle's FISTA. On convex problems the error in the value falls as O(1/k²).

    y = x + (θ − 1)/θ⁺ · (x − x⁻) and x⁺ = prox(y − t⁺∇f(y), t⁺), where t⁺θ⁺(θ⁺ − 1) = tθ².
    If f is quadratic, ∇f(y) follows from the last two gradients, which halves the work.
    Otherwise y is first moved into the `bounds` or the `domain`, so f is never called outside.

    Attributes:
        step_size: A fixed t, at most 1/L for a gradient with Lipschitz constant L, or a
            schedule. By default t follows the local curvature, with backtracking.
        restart: When the momentum points uphill, drop it and halve θ. This gives linear
            convergence on strongly convex problems without knowing how strongly. Turn it off for
            the textbook method, to which the bounds on the error apply.
        monotone: Keep the old x when a step would raise the objective.
        strong_convexity: A lower bound μ on the curvature of f. The momentum then tends to
            (1 − √(μt))/(1 + √(μt)), and the error falls as (1 − √(μt))ᵏ.

    Examples:
        >>> solution = jl.minimize(lambda x: (x - 2) ** 2, 0.0, prox=jl.prox.l1(1.0))
        >>> print(f"{solution.x:.2f}")
        1.50

    References:
        Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse
        problems", 2009. Scheinberg, Goldfarb and Bai, "Fast first-order methods for composite
        convex optimization with backtracking", 2014. O'Donoghue and Candès, "Adaptive restart
        for accelerated gradient schemes", 2015. Chambolle and Pock, "An introduction to
        continuous optimization for imaging", 2016.
    """

    name = "fista"

    restart: bool = static(default=True)
    monotone: bool = static(default=False)
    strong_convexity: Scalar | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (curvature := self.strong_convexity) is not None:
            require(curvature >= 0, f"strong_convexity is {curvature}; it cannot be negative.")

    def start(self, problem: Minimization, guess: Array) -> FistaState:
        point = problem.evaluate(feasible_start(problem, guess))
        y = Extrapolated(point.x, point.gradient if problem.is_quadratic() else None)
        weight, step_size = jnp.zeros_like(point.value), self.first_step_size(point)
        return FistaState(point, y, weight, step_size, jnp.bool(False), jnp.int32(1))

    def step(self, problem: Minimization, state: FistaState) -> FistaState:
        old, y, step_size = state.point, state.y, state.step_size
        if y.gradient is None:
            base, evaluations = problem.evaluate(problem.confine(y.x)), 2
        else:
            base, evaluations = Point(y.x, None, y.gradient), 1  # type: ignore[arg-type]
        new = problem.evaluate(problem.prox(base.x - step_size * base.gradient, step_size))
        accepted, next_size = self.backtrack(problem, base, new, step_size, overshoot=self.restart)
        kept = accepted & self._is_no_worse(problem, old, base, new) if self.monotone else accepted
        point = control.select(kept, new, old)

        # Momentum that leaves the function's domain must go, whatever the step size.
        reset = jnp.bool(False) if base.value is None else ~jnp.isfinite(base.value)
        if self.restart:
            reset |= accepted & (~kept | (dot(base.x - new.x, new.x - old.x) > 0))
        theta, divisor = self._theta(state.weight, step_size)
        weight = jnp.where(accepted, step_size * theta**2, state.weight)
        weight = jnp.where(reset, _KEPT_WEIGHT * weight, weight)
        # The next y lies towards x⁻ + θ(x⁺ − x⁻); after a rejection, on the line of the last y.
        numerator = jnp.where(accepted, theta - kept, divisor)
        momentum = jnp.where(reset, 0, numerator / self._theta(weight, next_size)[1])

        def extrapolate(y: Array, point: Array, old: Array, new: Array) -> Array:
            return point + momentum * (jnp.where(accepted, new, y) - old)

        points = [
            Extrapolated(p.x, None if y.gradient is None else p.gradient) for p in (point, old, new)
        ]
        y = jax.tree.map(extrapolate, y, *points)
        return FistaState(point, y, weight, next_size, ~accepted, state.evaluations + evaluations)

    def _theta(self, weight: Array, step_size: Array) -> tuple[Array, Array]:
        """θ for a step of this size, and the divisor of its momentum: θ too, if μ = 0."""
        damping = 0 if self.strong_convexity is None else self.strong_convexity * weight
        half = (1 - damping) / 2
        theta = jnp.maximum(half + jnp.sqrt(half**2 + weight / step_size), 1)
        return theta, theta + damping

    def _is_no_worse(self, problem: Minimization, old: Point, base: Point, new: Point) -> Array:
        before = problem.objective(old)
        limit = before + tie_tolerance(problem, old, before)
        # A step without momentum descends, even where rounding in the values hides it.
        return (problem.objective(new) <= limit) | jnp.all(base.x == old.x)


fista = Fista
