"""Nesterov's second and third accelerated schemes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control, require, static
from jaxopt_lite.linalg import dot
from jaxopt_lite.methods.minimization.composite.distances import Mirror
from jaxopt_lite.problems.minimization.form import Minimization, Point


class EstimateSequence(NamedTuple):
    """The sequence v that runs ahead of x."""

    x: Array
    weight: Array  # Σtθ, which equals the last tθ²; zero at a restart
    centre: Array | None  # third scheme: where the run began
    mean_gradient: Array | None  # third scheme: the weighted mean of its gradients


class AcceleratedState(NamedTuple):
    point: Point
    estimate: EstimateSequence
    step_size: Array
    searching: Array
    evaluations: Array


class AcceleratedMirror(Mirror):
    """Acceleration by averaging, in any geometry. The error in the value falls as O(1/k²).

    y = x + (v − x)/θ and x⁺ = x + (v⁺ − x)/θ, with θ as in `fista`. In the second scheme, v⁺ is
    a mirror step of size tθ from v along ∇f(y). In the third, it is one step from the start
    along the weighted sum of all gradients so far. Every point is a mean of feasible ones, so
    f is never called outside the set, and a step needs only one projection.

    Attributes:
        variant: The scheme, 2 or 3.
        distance: As in `mirror_descent`.
        step_size: A fixed t, at most 1/L. For the entropy on the unit simplex, L is the
            Lipschitz constant of ∇f from the l1 norm to the l∞ norm. By default t follows the
            local curvature, with backtracking.
        restart: Begin again from x when it gains on v. Turn it off for the textbook method.

    Examples:
        >>> solution = jl.minimize(
        ...     lambda x: jnp.sum((x - jnp.array([1.0, 0.5])) ** 2),
        ...     jnp.ones(2) / 2,
        ...     domain=jl.sets.simplex(),
        ...     method=jl.accelerated_mirror(variant=3),
        ... )
        >>> print(*(f"{entry:.2f}" for entry in solution.x))
        0.75 0.25

    References:
        Nesterov, "Smooth minimization of non-smooth functions", 2005. Tseng, "On accelerated
        proximal gradient methods for convex-concave optimization", 2008.
    """

    name = "accelerated_mirror"

    variant: int = static(default=2)
    restart: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.variant in (2, 3), f"variant is {self.variant!r}; it must be 2 or 3.")
        if callable(self.step_size):
            raise TypeError("step_size must be a number here; mirror_descent takes a schedule.")

    def start(self, problem: Minimization, guess: Array) -> AcceleratedState:
        point = problem.evaluate(self.geometry.interior_start(problem, guess))
        step_size = self.first_step_size(point)
        return AcceleratedState(point, self._begin(point), step_size, jnp.bool(False), jnp.int32(1))

    def _begin(self, point: Point) -> EstimateSequence:
        history = (point.x, jnp.zeros_like(point.x)) if self.variant == 3 else (None, None)
        return EstimateSequence(point.x, jnp.zeros_like(point.value), *history)

    def step(self, problem: Minimization, state: AcceleratedState) -> AcceleratedState:
        old, estimate, step_size = state.point, state.estimate, state.step_size
        theta = (1 + jnp.sqrt(1 + 4 * estimate.weight / step_size)) / 2

        def evaluate_towards(target: Array) -> Point:
            x = target + (1 - 1 / theta) * (old.x - target)
            # Rounding can put a mean outside the bounds of its two ends.
            return problem.evaluate(x if problem.bounds is None else problem.bounds.clip(x))

        base, weight = evaluate_towards(estimate.x), step_size * theta**2
        if estimate.centre is None or estimate.mean_gradient is None:  # the second scheme
            mean = None
            v = self.geometry.step(problem, estimate.x, base.gradient, step_size * theta)
        else:
            mean = estimate.mean_gradient + (base.gradient - estimate.mean_gradient) / theta
            v = self.geometry.step(problem, estimate.centre, mean, weight)
        moved = EstimateSequence(v, weight, estimate.centre, mean)
        new = evaluate_towards(moved.x)

        length = self.geometry.length_squared(problem, moved.x, estimate.x) / theta**2
        accepted, step_size = self.backtrack(problem, base, new, step_size, length_squared=length)
        if self.restart:
            # A mean forgets its old terms only as 1/k², so this is what makes x converge fast.
            gaining = dot((moved.x - new.x) - (estimate.x - old.x), new.x - old.x) < 0
            moved = control.select(gaining, self._begin(new), moved)
        point, estimate = control.select(accepted, (new, moved), (old, estimate))
        return AcceleratedState(point, estimate, step_size, ~accepted, state.evaluations + 2)


accelerated_mirror = AcceleratedMirror
