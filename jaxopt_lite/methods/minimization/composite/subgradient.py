"""The subgradient method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, Status, control, first_status, static
from jaxopt_lite.core.checks import require_choice, require_positive
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import divide, dot, max_norm, root
from jaxopt_lite.methods.minimization.composite.scheduled import Schedule, with_step_size
from jaxopt_lite.methods.minimization.composite.start import feasible_start
from jaxopt_lite.methods.minimization.composite.step_size import tie_tolerance
from jaxopt_lite.problems.minimization.form import KINDS, Minimization, Point


class SubgradientState(NamedTuple):
    point: Point  # the best so far
    current: Point
    lowest: Array  # value of the objective
    steps: Array
    sum_squares: Array  # of the subgradients
    radius: Array  # a guess at the distance to the solution
    status: Array


class Subgradient(Method):
    """x ← prox(x − t·s, t), where s is the subgradient of `fun` that autodiff gives.

    For a convex `fun` with kinks, the error in the value falls as O(1/√k) with diminishing or
    Polyak steps, and to O(t) with a fixed one. Steps need not descend, so the best point is kept.

    `optimality` is measured with the one subgradient known at that point. If it is small, the
    point is optimal; but at a kink it need not be small, however good the point. Such a solve
    ends as `MAX_STEPS` or `STALLED`, and its implicit derivative ignores the kink. Where you can,
    state the kink as `prox=` or with `solve_split`, which have neither limit.

    Attributes:
        variant: `"diminishing"`: t = step_size/√k, or without a `step_size`, max(1, ‖x₀‖∞) over the
            root of Σ‖s‖² so far. `"fixed"`: t = step_size. `"polyak"`: t = (value −
            optimal_value)/‖s‖². By default, Polyak's if `optimal_value` is given, and else
            diminishing.
        step_size: See `variant`. A schedule gives t itself, from the number of steps so far.
        optimal_value: The least value of the objective.

    Examples:
        >>> method = jl.subgradient(optimal_value=0.0)
        >>> print(jl.minimize(lambda x: jnp.abs(x - 3), 0.0, method=method).x)
        3.0

    References:
        Polyak, *Introduction to Optimization*, 1987, chapter 5. Beck, *First-Order Methods in
        Optimization*, 2017, chapters 8 and 9.
    """

    name = "subgradient"
    solves = KINDS
    patience = 2000

    variant: str | None = static(default=None)
    step_size: Scalar | Schedule | None = None
    optimal_value: Scalar | None = None

    def __post_init__(self) -> None:
        require_positive(step_size=self.step_size)
        require_choice(self.variant, "variant", ("diminishing", "fixed", "polyak", None))
        if self.variant == "fixed" and self.step_size is None:
            raise ValueError("variant='fixed' needs a step_size.")
        is_polyak = self.optimal_value is not None
        if self.variant is not None and (self.variant == "polyak") != is_polyak:
            raise ValueError("variant='polyak' needs an optimal_value, and no other takes one.")
        if is_polyak and self.step_size is not None:
            raise ValueError("Polyak's rule sets its own step; drop step_size or optimal_value.")

    def specialise(self, problem: Minimization) -> Method:
        if not callable(self.step_size):
            return self
        return with_step_size(self.replace(variant="fixed"), self.step_size)

    def start(self, problem: Minimization, guess: Array) -> SubgradientState:
        point = problem.evaluate(feasible_start(problem, guess))
        zero, radius = jnp.zeros_like(point.value), jnp.maximum(1, max_norm(point.x))
        lowest = problem.objective(point)
        return SubgradientState(point, point, lowest, zero, zero, radius, first_status())

    def step(self, problem: Minimization, state: SubgradientState) -> SubgradientState:
        current = state.current
        count = state.steps + 1
        sum_squares = state.sum_squares + dot(current.gradient, current.gradient)
        step_size = self._step_size(problem, state, count, sum_squares)
        new = problem.evaluate(problem.prox(current.x - step_size * current.gradient, step_size))
        value = problem.objective(new)
        finite = jnp.isfinite(value) & jnp.isfinite(jnp.sum(new.gradient))
        # Near a smooth minimum values tie long before x settles, so a tie goes to the later point.
        best = finite & (value <= state.lowest + tie_tolerance(problem, new, value))
        # Only the default rule has a step of its own to shorten.
        prescribed = self.step_size is not None or self.optimal_value is not None
        return SubgradientState(
            control.select(best, new, state.point),
            control.select(finite, new, current),
            jnp.where(best, jnp.minimum(value, state.lowest), state.lowest),
            count,
            sum_squares,
            jnp.where(finite, state.radius, state.radius / 2),
            first_status((~finite & prescribed, Status.NONFINITE)),
        )

    def _step_size(
        self, problem: Minimization, state: SubgradientState, count: Array, sum_squares: Array
    ) -> Array:
        if self.optimal_value is not None:
            slope = state.current.gradient + jax.grad(problem.term_value)(state.current.x)
            excess = problem.objective(state.current) - self.optimal_value
            # A proximal operator needs a positive step.
            least = float(jnp.finfo(problem.dtype).tiny) ** 0.5
            return jnp.maximum(divide(excess, dot(slope, slope)), least)
        if self.step_size is None:
            return state.radius * divide(1, root(sum_squares), 1)
        return jnp.asarray(self.step_size) / (1 if self.variant == "fixed" else jnp.sqrt(count))


subgradient = Subgradient
