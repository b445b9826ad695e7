"""The method of multipliers, for nonlinear constraints."""

from jax import Array

from jaxopt_lite.core.checks import require_above, require_positive
from jaxopt_lite.core.struct import Scalar
from jaxopt_lite.methods.constrained.sequential.outer_loop import Sequential
from jaxopt_lite.methods.constrained.sequential.shifted import Shifted
from jaxopt_lite.methods.constrained.sequential.stage import Outcome
from jaxopt_lite.methods.constrained.sequential.units import Units
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import Point


class AugmentedLagrangian(Sequential):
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

    def first_terms(self, problem: Constrained, point: Point, units: Units) -> Shifted:
        return Shifted.first(point.multipliers, units, self.penalty)

    def merit(
        self, problem: Constrained, terms: Shifted, value: Array, constraints: Array
    ) -> Array:
        return value + terms.value(problem, constraints)

    def multipliers(self, problem: Constrained, terms: Shifted, constraints: Array) -> Array:
        return terms.multipliers(problem, constraints)

    def is_solved(self, problem: Constrained, terms: Shifted, outcome: Outcome) -> Array:
        return terms.is_solved(problem, outcome)

    def next_terms(self, problem: Constrained, terms: Shifted, outcome: Outcome) -> Shifted:
        return terms.updated(problem, outcome, self.growth)

    def stiffen(self, terms: Shifted) -> Shifted:
        return terms.stiffened(self.growth)
