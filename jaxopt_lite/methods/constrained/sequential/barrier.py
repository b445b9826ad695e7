"""The logarithmic barrier method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.checks import require_above, require_positive
from jaxopt_lite.core.struct import Scalar
from jaxopt_lite.linalg.products import dot, max_norm
from jaxopt_lite.methods.constrained.sequential.outer_loop import Sequential
from jaxopt_lite.methods.constrained.sequential.shifted import Shifted
from jaxopt_lite.methods.constrained.sequential.stage import Outcome
from jaxopt_lite.methods.constrained.sequential.units import Units
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import Point, sizes

# The first μ, as a share of the objective's size.
_FIRST_BARRIER = 0.1
# Phase one aims this far inside the scaled inequalities, and ends at this share of its aim.
_FIRST_MARGIN, _DEEP_ENOUGH = 0.1, 0.01
# A stage is solved to the first multiple of μ, or to the second if it gains slowly: a barrier that
# nothing opposes leaves a residual of μ however far x goes.
_CENTRED, _NEARLY_CENTRED = 0.01, 2.0


class BarrierTerms(NamedTuple):
    barrier: Array  # μ
    penalty: Array  # ρ
    margin: Array  # how far inside each inequality phase one aims
    inside: Array  # phase one is over


class Barrier(Sequential):
    """Minimise f − μ Σ log(−gᵢ) + ρ‖h‖²/2 while μ shrinks and ρ grows.

    The minimisers follow the central path, strictly inside the inequalities g, with multipliers
    μ/(−gᵢ). On a convex problem without equalities h, each is within mμ of the optimal value. Each
    stage starts from an extrapolation of the last two, and the inner method keeps the bounds.

    From a start that is not well inside, phase one minimises ‖max(g + δ, 0)‖² for a shrinking
    margin δ. Inequalities with no interior end as `STALLED`.

    Attributes:
        inner: The method for the stages, or its name; by default `bfgs`, or `newton_cg` if large.
            It needs a line search or a trust region, to step back from the barrier.
        max_inner_steps: A stage ends after this many trials, solved or not.
        barrier: The first μ; by default scaled to f.
        growth: The factor by which 1/μ and ρ grow.

    Examples:
        >>> solution = jl.minimize(lambda x: x**2, 0.0, ineq=lambda x: 1 - x, method=jl.barrier())
        >>> print(solution.x.round(3), solution.multipliers.ineq.round(3))
        1.0 2.0

    References:
        Fiacco and McCormick, *Nonlinear Programming: Sequential Unconstrained Minimization
        Techniques*, 1968. Boyd and Vandenberghe, *Convex Optimization*, 2004, chapter 11.
    """

    name = "barrier"

    barrier: Scalar | None = None
    growth: Scalar = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(barrier=self.barrier)
        require_above(1, growth=self.growth)

    @property
    def extrapolation(self) -> Scalar:
        return 1 / self.growth

    def first_terms(self, problem: Constrained, point: Point, units: Units) -> BarrierTerms:
        barrier = _FIRST_BARRIER * units.objective if self.barrier is None else self.barrier
        penalty = Shifted.first(point.multipliers, units, None).penalty
        margin = _FIRST_MARGIN * units.slopes
        inside = _is_inside(problem, point, margin)
        return BarrierTerms(barrier + jnp.zeros_like(point.value), penalty, margin, inside)

    def merit(
        self, problem: Constrained, terms: BarrierTerms, value: Array, constraints: Array
    ) -> Array:
        penalised, slacks = _parts(problem, terms, constraints)
        total = dot(terms.penalty * penalised, penalised) / 2
        total -= terms.barrier * jnp.sum(jnp.log(jnp.where(slacks > 0, slacks, 1)))
        # Phase one ignores f, but like phase two it must stay where f is defined.
        return jnp.where(jnp.all(slacks > 0), terms.inside * value + total, jnp.inf)

    def multipliers(self, problem: Constrained, terms: BarrierTerms, constraints: Array) -> Array:
        penalised, slacks = _parts(problem, terms, constraints)
        barred = problem.is_inequality & terms.inside
        return jnp.where(barred, terms.barrier / slacks, terms.penalty * penalised)

    def is_solved(self, problem: Constrained, terms: BarrierTerms, outcome: Outcome) -> Array:
        point, residual = outcome.point, outcome.residual
        share = jnp.where(residual < outcome.lowest_residual / 2, _CENTRED, _NEARLY_CENTRED)
        centred = residual <= share * max_norm(point.multipliers * point.constraints)
        stuck = residual <= problem.default_tol * max_norm(point.multipliers * outcome.units.slopes)
        return jnp.where(terms.inside, centred, stuck | _is_inside(problem, point, terms.margin))

    def next_terms(
        self, problem: Constrained, terms: BarrierTerms, outcome: Outcome
    ) -> BarrierTerms:
        point, barrier = outcome.point, terms.barrier
        steepness = max_norm(point.gradient * sizes(point.x))
        if self.barrier is None:
            # Phase one may have gone far, to where f has another size.
            barrier = jnp.maximum(barrier, _FIRST_BARRIER * steepness)
        inside = _is_inside(problem, point, terms.margin)
        phase_one = BarrierTerms(barrier, terms.penalty, terms.margin / self.growth, inside)

        barrier = terms.barrier / self.growth
        # An equality that is ahead of the barrier needs no more ill-conditioning.
        lagging = jnp.abs(point.constraints) * steepness > barrier * outcome.units.slopes
        penalty = jnp.where(lagging, self.growth, 1) * terms.penalty
        phase_two = terms._replace(barrier=barrier, penalty=penalty)
        return control.select(terms.inside, phase_two, phase_one)

    def stiffen(self, terms: BarrierTerms) -> BarrierTerms:
        return terms._replace(penalty=self.growth * terms.penalty)


def _parts(problem: Constrained, terms: BarrierTerms, constraints: Array) -> tuple[Array, Array]:
    """What this phase penalises (else 0), and the slacks that it keeps positive (else 1)."""
    shortfall = jnp.where(
        terms.inside | (constraints < -terms.margin), 0, constraints + terms.margin
    )
    penalised = jnp.where(problem.is_inequality, shortfall, terms.inside * constraints)
    return penalised, jnp.where(problem.is_inequality & terms.inside, -constraints, 1)


def _is_inside(problem: Constrained, point: Point, margin: Array) -> Array:
    return jnp.all(~problem.is_inequality | (point.constraints < -_DEEP_ENOUGH * margin))


barrier = Barrier
