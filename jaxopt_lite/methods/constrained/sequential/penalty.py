"""Penalty methods: quadratic, and exact l1."""

from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, require_choice, static
from jaxopt_lite.linalg import max_norm
from jaxopt_lite.methods.constrained.sequential.augmented_lagrangian import (
    AugmentedLagrangian,
    Shifted,
)
from jaxopt_lite.methods.constrained.sequential.stage import Outcome
from jaxopt_lite.methods.constrained.sequential.units import Units
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import Point

# A quadratic stage is solved to this fraction of its penalty term, which vanishes as 1/ρ.
_FORCING = 0.1
# The l1 function counts as minimised once its smoothing moves by this fraction of the violation.
_SETTLED = 1e-2


class Penalty(AugmentedLagrangian):
    """Minimise f plus a penalty on the violation v of the constraints, for a growing weight ρ.

    The quadratic penalty is ρ‖v‖²/2. Its minimiser misses the constraints by O(1/ρ), so the stages
    grow ill-conditioned; each starts from an extrapolation of the last two.

    The l1 penalty is ρ‖v‖₁. It is exact: once ρ exceeds the multipliers, its minimiser is the
    solution, and ρ grows no more. Its kinks are rounded off, and the rounded parts are moved until
    the minimiser is that of the nonsmooth function itself (Bertsekas).

    Attributes:
        inner: The method for the stages, or its name; by default `bfgs`, or `newton_cg` if large.
        max_inner_steps: A stage ends after this many trials, solved or not.
        penalty: The first ρ. By default each constraint has its own, scaled to it and to f.
        growth: The factor by which ρ grows.
        variant: `"quadratic"` or `"l1"`.

    Examples:
        >>> method = jl.penalty(variant="l1")
        >>> solution = jl.minimize(lambda x: x**2, 3.0, ineq=lambda x: 1 - x, method=method)
        >>> print(solution.x.round(3), solution.multipliers.ineq.round(3))
        1.0 2.0

    References:
        Fiacco and McCormick, *Nonlinear Programming: Sequential Unconstrained Minimization
        Techniques*, 1968. Zangwill, "Non-linear programming via penalty functions", 1967.
        Bertsekas, "Nondifferentiable optimization via approximation", 1975.
    """

    name = "penalty"

    variant: Literal["quadratic", "l1"] = static(default="quadratic")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice(self.variant, "variant", ("quadratic", "l1"))

    @property
    def extrapolation(self) -> Scalar | None:
        return 1 / self.growth if self.variant == "quadratic" else None

    def first_psi(self, problem: Constrained, point: Point, units: Units) -> Shifted:
        zero = jnp.zeros_like(point.multipliers)
        if self.variant == "quadratic":
            return Shifted.first(zero, units, self.penalty)
        cap = units.objective / units.constraints if self.penalty is None else self.penalty + zero
        cap = jnp.maximum(cap, 2 * jnp.abs(point.multipliers))
        return Shifted.first(point.multipliers, units, None)._replace(cap=cap)

    def is_solved(self, problem: Constrained, psi: Shifted, outcome: Outcome) -> Array:
        if self.variant == "l1":
            return super().is_solved(problem, psi, outcome)
        point = outcome.point
        return outcome.residual <= _FORCING * max_norm(point.multipliers * point.constraints)

    def next_psi(self, problem: Constrained, psi: Shifted, outcome: Outcome) -> Shifted:
        if self.variant == "quadratic":
            return self.increase_penalty(psi)
        psi = super().next_psi(problem, psi, outcome)
        assert psi.cap is not None
        violation = problem.violation(outcome.point.constraints) / outcome.units.constraints
        too_weak = psi.last_move < _SETTLED * max_norm(violation)
        return psi._replace(cap=jnp.where(too_weak, self.growth, 1) * psi.cap)


penalty = Penalty
