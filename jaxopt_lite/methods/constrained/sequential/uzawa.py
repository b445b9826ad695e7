"""Uzawa's method: gradient ascent on the dual function."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, require_positive
from jaxopt_lite.linalg import divide, dot, max_norm, norm
from jaxopt_lite.methods.constrained.sequential.outer_loop import Sequential
from jaxopt_lite.methods.constrained.sequential.stage import Outcome
from jaxopt_lite.methods.constrained.sequential.units import Units
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import Point

# The first step, as a fraction of the inverse curvature that the units suggest.
_FIRST_STEP = 0.1
# Errors in x are errors in the dual gradient, so a stage is solved to this fraction of a step.
_FORCING = 1e-3


class Ascent(NamedTuple):
    multipliers: Array
    weights: Array  # a fixed scale for each constraint's step
    step_size: Array
    ratio: Array  # of the last step size to the one before
    last_multipliers: Array
    last_constraints: Array


class Uzawa(Sequential[Ascent]):
    """Dual ascent: x minimises f + yᵀc within the bounds, then y ← y + t·c(x).

    The multipliers of inequalities are then raised to zero if negative. The method needs a strictly
    convex f and convex constraints, so that each Lagrangian has one minimiser; it cannot solve a
    linear program. It converges linearly at best.

    Attributes:
        inner: The method for the stages, or its name; by default `bfgs`, or `newton_cg` if large.
        max_inner_steps: A stage ends after this many trials, solved or not.
        step_size: A fixed t, below 2m/‖J‖² if f has curvature m or more. By default t is scaled to
            each constraint, and follows the local curvature of the dual function.

    Examples:
        >>> solution = jl.minimize(lambda x: x**2, 3.0, ineq=lambda x: 1 - x, method=jl.uzawa())
        >>> print(solution.x.round(3), solution.multipliers.ineq.round(3))
        1.0 2.0

    References:
        Arrow, Hurwicz and Uzawa, *Studies in Linear and Non-linear Programming*, 1958. Malitsky
        and Mishchenko, "Adaptive proximal gradient method for convex optimization", 2024.
    """

    name = "uzawa"
    # Nothing keeps the early minimisers near the constraints, however well the method will do.
    divergence_factor = 1e10
    # One stage gains little, and an adaptive step may lose.
    max_stalls = 50

    step_size: Scalar | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(step_size=self.step_size)

    def first_psi(self, problem: Constrained, point: Point, units: Units) -> Ascent:
        y, one = point.multipliers, jnp.ones_like(point.value)
        if self.step_size is not None:
            return Ascent(y, jnp.ones_like(y), self.step_size * one, one, y, point.constraints)
        weights = units.objective / units.constraints / units.constraints
        return Ascent(y, weights, _FIRST_STEP * one, one, y, point.constraints)

    def merit(self, problem: Constrained, psi: Ascent, value: Array, c: Array) -> Array:
        return value + dot(psi.multipliers, c)

    def multipliers(self, problem: Constrained, psi: Ascent, c: Array) -> Array:
        return psi.multipliers

    def is_solved(self, problem: Constrained, psi: Ascent, outcome: Outcome) -> Array:
        change = _ascend(problem, psi, outcome.point.constraints) - psi.multipliers
        return outcome.residual <= _FORCING * max_norm(change * outcome.units.slopes)

    def next_psi(self, problem: Constrained, psi: Ascent, outcome: Outcome) -> Ascent:
        constraints = outcome.point.constraints
        if self.step_size is None:
            scale = jnp.sqrt(psi.weights)
            moved = norm((psi.multipliers - psi.last_multipliers) / scale)
            curvature = divide(norm((constraints - psi.last_constraints) * scale), moved)
            longest = jnp.sqrt(1 + psi.ratio) * psi.step_size
            step_size = longest / jnp.maximum(2**0.5 * curvature * longest, 1)
            psi = psi._replace(step_size=step_size, ratio=step_size / psi.step_size)
        return psi._replace(
            multipliers=_ascend(problem, psi, constraints),
            last_multipliers=psi.multipliers,
            last_constraints=constraints,
        )


def _ascend(problem: Constrained, psi: Ascent, constraints: Array) -> Array:
    y = psi.multipliers + psi.step_size * psi.weights * constraints
    return jnp.where(problem.is_inequality & (y < 0), 0, y)


uzawa = Uzawa
