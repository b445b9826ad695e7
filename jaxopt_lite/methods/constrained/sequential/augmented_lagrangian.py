"""The method of multipliers, for nonlinear constraints."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, require_above, require_positive
from jaxopt_lite.linalg import max_norm
from jaxopt_lite.methods.constrained.sequential.outer_loop import Sequential
from jaxopt_lite.methods.constrained.sequential.stage import Outcome
from jaxopt_lite.methods.constrained.sequential.units import Units
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import Point

# The first penalty has this many times the curvature of the objective.
_FIRST_PENALTY = 10.0
# A penalty grows unless its constraint is within this fraction of the last stage's worst (Powell).
_NEEDED_PROGRESS = 0.25
# A stage need only be solved to this fraction of the change that the next will bring.
_FORCING = 0.1


class Shifted(NamedTuple):
    """The shifted quadratic penalty, of which the plain one and the l1 penalty are limits.

    ψ(c) = Σ max over uᵢ of uᵢcᵢ − (uᵢ − yᵢ)²/2ρᵢ, with uᵢ ≥ 0 for inequalities.
    """

    shift: Array  # y
    penalty: Array  # ρ
    last_move: Array  # the largest scaled |u − y|/ρ of the last stage
    cap: Array | None = None  # on |u|

    @classmethod
    def first(cls, shift: Array, units: Units, penalty: Scalar | None) -> Self:
        if penalty is None:
            penalty = _FIRST_PENALTY * units.objective / units.constraints / units.constraints
        return cls(shift, penalty + jnp.zeros_like(shift), jnp.full_like(units.objective, jnp.inf))

    def clipped(self, problem: Constrained, constraints: Array) -> tuple[Array, Array, Array]:
        """y + ρc, whether it is beyond its limits, and if so the limit."""
        free = self.shift + self.penalty * constraints
        inactive = problem.is_inequality & (free <= 0)
        if self.cap is None:
            return free, inactive, jnp.zeros_like(free)
        limit = jnp.where(inactive, 0, jnp.where(free > 0, self.cap, -self.cap))
        return free, inactive | (jnp.abs(free) >= self.cap), limit


class AugmentedLagrangian(Sequential[Shifted]):
    """The Powell-Hestenes-Rockafellar augmented Lagrangian method.

    Each stage minimises f + νᵀh + ρ‖h‖²/2 + (‖max(λ + ρg, 0)‖² − ‖λ‖²)/2ρ within the bounds, for
    equalities h and inequalities g. Then ν ← ν + ρh and λ ← max(λ + ρg, 0). Each constraint has
    its own ρ, which grows only while that constraint lags. With `lbfgs` or `newton_cg` inside, no
    matrix is formed.

    Attributes:
        inner: The method for the stages, or its name; by default `bfgs`, or `newton_cg` if large.
        max_inner_steps: A stage ends after this many trials, solved or not.
        penalty: The first ρ. By default each is scaled to its constraint and to f.
        growth: The factor by which a ρ grows.

    Examples:
        >>> method = jl.augmented_lagrangian(inner="lbfgs")
        >>> solution = jl.minimize(lambda x: x**2, 3.0, ineq=lambda x: 1 - x, method=method)
        >>> print(solution.x.round(3), solution.multipliers.ineq.round(3))
        1.0 2.0

    References:
        Hestenes, "Multiplier and gradient methods", 1969. Powell, "A method for nonlinear
        constraints in minimization problems", 1969. Rockafellar, "The multiplier method of
        Hestenes and Powell applied to convex programming", 1973.
    """

    name = "augmented_lagrangian"

    penalty: Scalar | None = None
    growth: Scalar = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(penalty=self.penalty)
        require_above(1, growth=self.growth)

    def first_psi(self, problem: Constrained, point: Point, units: Units) -> Shifted:
        return Shifted.first(point.multipliers, units, self.penalty)

    def merit(self, problem: Constrained, psi: Shifted, value: Array, c: Array) -> Array:
        _, clipped, limit = psi.clipped(problem, c)
        linear = limit * c - (limit - psi.shift) ** 2 / (2 * psi.penalty)
        quadratic = c * (psi.shift + psi.penalty * c / 2)
        return value + jnp.sum(jnp.where(clipped, linear, quadratic))

    def multipliers(self, problem: Constrained, psi: Shifted, c: Array) -> Array:
        free, clipped, limit = psi.clipped(problem, c)
        return jnp.where(clipped, limit, free)

    def is_solved(self, problem: Constrained, psi: Shifted, outcome: Outcome) -> Array:
        y, violation = outcome.point.multipliers, problem.violation(outcome.point.constraints)
        change = jnp.maximum(
            max_norm((y - psi.shift) * outcome.units.slopes), _FORCING * max_norm(y * violation)
        )
        return outcome.residual <= _FORCING * jnp.minimum(change, outcome.first_residual)

    def next_psi(self, problem: Constrained, psi: Shifted, outcome: Outcome) -> Shifted:
        """y ← u, with larger penalties on the constraints that lag."""
        y, units = outcome.point.multipliers, outcome.units.constraints
        moves = jnp.abs(y - psi.shift) / psi.penalty / units
        rounding = 10 * problem.eps / jnp.maximum(units, 1)
        lagging = moves > jnp.maximum(_NEEDED_PROGRESS * psi.last_move, rounding)
        # Once the constraints hold, a large penalty only makes a stage harder to solve.
        too_large = outcome.stalled & (max_norm(moves) <= problem.default_tol)
        too_large &= outcome.residual > _FIRST_PENALTY * max_norm(y * moves * units)
        factor = jnp.where(too_large, 1 / self.growth, jnp.where(lagging, self.growth, 1))
        return psi._replace(shift=y, penalty=factor * psi.penalty, last_move=max_norm(moves))

    def increase_penalty(self, psi: Shifted) -> Shifted:
        cap = None if psi.cap is None else self.growth * psi.cap
        return psi._replace(penalty=self.growth * psi.penalty, cap=cap)
