"""The shifted quadratic penalty, of which the plain one and the l1 penalty are limits."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.struct import Scalar
from jaxopt_lite.linalg.products import max_norm
from jaxopt_lite.methods.constrained.sequential.stage import Outcome
from jaxopt_lite.methods.constrained.sequential.units import Units
from jaxopt_lite.problems.constrained.form import Constrained

# The first penalty is this many times as stiff as the objective.
_FIRST_STIFFNESS = 10.0
# A penalty grows unless its constraint is within this share of the last stage's worst (Powell).
_NEEDED_PROGRESS = 0.25
# A stage need only be solved to this share of the change that the next will bring.
_FORCING = 0.1


class Shifted(NamedTuple):
    """ψ(c) = Σ max over uᵢ of uᵢcᵢ − (uᵢ − yᵢ)²/2ρᵢ, with uᵢ ≥ 0 for inequalities."""

    shift: Array  # y
    penalty: Array  # ρ
    last_move: Array  # the largest scaled |u − y|/ρ of the last stage
    cap: Array | None = None  # on |u|

    @classmethod
    def first(cls, shift: Array, units: Units, penalty: Scalar | None) -> Self:
        if penalty is None:
            penalty = _FIRST_STIFFNESS * units.objective / units.constraints / units.constraints
        return cls(shift, penalty + jnp.zeros_like(shift), jnp.full_like(units.objective, jnp.inf))

    def _clipped(self, problem: Constrained, constraints: Array) -> tuple[Array, Array, Array]:
        """y + ρc, whether it is beyond its limits, and if so the limit."""
        free = self.shift + self.penalty * constraints
        idle = problem.is_inequality & (free <= 0)
        if self.cap is None:
            return free, idle, jnp.zeros_like(free)
        limit = jnp.where(idle, 0, jnp.where(free > 0, self.cap, -self.cap))
        return free, idle | (jnp.abs(free) >= self.cap), limit

    def value(self, problem: Constrained, constraints: Array) -> Array:
        _, clipped, limit = self._clipped(problem, constraints)
        linear = limit * constraints - (limit - self.shift) ** 2 / (2 * self.penalty)
        quadratic = constraints * (self.shift + self.penalty * constraints / 2)
        return jnp.sum(jnp.where(clipped, linear, quadratic))

    def multipliers(self, problem: Constrained, constraints: Array) -> Array:
        free, clipped, limit = self._clipped(problem, constraints)
        return jnp.where(clipped, limit, free)

    def stiffened(self, growth: Scalar) -> Self:
        cap = None if self.cap is None else growth * self.cap
        return self._replace(penalty=growth * self.penalty, cap=cap)

    def is_solved(self, problem: Constrained, outcome: Outcome) -> Array:
        """The test for a stage of the method of multipliers."""
        y, missed = outcome.point.multipliers, problem.violation(outcome.point.constraints)
        change = jnp.maximum(
            max_norm((y - self.shift) * outcome.units.slopes), _FORCING * max_norm(y * missed)
        )
        return outcome.residual <= _FORCING * jnp.minimum(change, outcome.first_residual)

    def updated(self, problem: Constrained, outcome: Outcome, growth: Scalar) -> Self:
        """y ← u, with stiffer penalties on the constraints that lag."""
        y, units = outcome.point.multipliers, outcome.units.constraints
        moves = jnp.abs(y - self.shift) / self.penalty / units
        rounding = 10 * problem.eps / jnp.maximum(units, 1)
        lagging = moves > jnp.maximum(_NEEDED_PROGRESS * self.last_move, rounding)
        # Once the constraints hold, stiffness only makes a stage harder to solve.
        too_stiff = outcome.stalled & (max_norm(moves) <= problem.default_tol)
        too_stiff &= outcome.residual > _FIRST_STIFFNESS * max_norm(y * moves * units)
        factor = jnp.where(too_stiff, 1 / growth, jnp.where(lagging, growth, 1))
        return self._replace(shift=y, penalty=factor * self.penalty, last_move=max_norm(moves))
