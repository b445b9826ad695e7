"""Nesterov's second and third accelerated schemes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.checks import require
from jaxopt_lite.core.struct import static
from jaxopt_lite.linalg.products import dot
from jaxopt_lite.methods.minimization.composite.distances import Mirror
from jaxopt_lite.problems.minimization.form import Minimization, Point


class Lead(NamedTuple):
    """The sequence v that runs ahead of x."""

    x: Array
    weight: Array  # Σtθ, which equals the last tθ²; zero at a restart
    anchor: Any  # third scheme: where the run began
    slope: Any  # third scheme: the weighted mean of its gradients


class AcceleratedState(NamedTuple):
    point: Point
    lead: Lead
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
        point = problem.evaluate(self.geometry.enter(problem, guess))
        step_size = self.first_step_size(point)
        return AcceleratedState(point, self._begin(point), step_size, jnp.bool(False), jnp.int32(1))

    def _begin(self, point: Point) -> Lead:
        history = (point.x, jnp.zeros_like(point.x)) if self.variant == 3 else (None, None)
        return Lead(point.x, jnp.zeros_like(point.value), *history)

    def step(self, problem: Minimization, state: AcceleratedState) -> AcceleratedState:
        old, lead, step_size = state.point, state.lead, state.step_size
        theta = (1 + jnp.sqrt(1 + 4 * lead.weight / step_size)) / 2

        def evaluate_towards(target: Array) -> Point:
            x = target + (1 - 1 / theta) * (old.x - target)
            # Rounding can put a mean outside the bounds of its two ends.
            return problem.evaluate(x if problem.bounds is None else problem.bounds.clip(x))

        base, weight = evaluate_towards(lead.x), step_size * theta**2
        if self.variant == 2:
            v, slope = self.geometry.step(problem, lead.x, base.gradient, step_size * theta), None
        else:
            slope = lead.slope + (base.gradient - lead.slope) / theta
            v = self.geometry.step(problem, lead.anchor, slope, weight)
        moved = Lead(v, weight, lead.anchor, slope)
        new = evaluate_towards(moved.x)

        length = self.geometry.length_squared(problem, moved.x, lead.x) / theta**2
        accepted, step_size = self.review(problem, base, new, step_size, length_squared=length)
        if self.restart:
            # A mean forgets its old terms only as 1/k², so this is what makes x converge fast.
            gaining = dot((moved.x - new.x) - (lead.x - old.x), new.x - old.x) < 0
            moved = control.select(gaining, self._begin(new), moved)
        point, lead = control.select(accepted, (new, moved), (old, lead))
        return AcceleratedState(point, lead, step_size, ~accepted, state.evaluations + 2)


accelerated_mirror = AcceleratedMirror
