"""The logarithmic barrier method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, control, require_above, require_positive
from jaxopt_lite.linalg import dot, max_norm
from jaxopt_lite.methods.constrained.sequential.augmented_lagrangian import Shifted
from jaxopt_lite.methods.constrained.sequential.outer_loop import Sequential
from jaxopt_lite.methods.constrained.sequential.stage import Outcome
from jaxopt_lite.methods.constrained.sequential.units import Units
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import Point, sizes

# The first μ, as a fraction of the objective's size.
_FIRST_BARRIER = 0.1
# Phase one aims this far inside the scaled inequalities, and ends at this fraction of its aim.
_FIRST_MARGIN, _REQUIRED_MARGIN = 0.1, 0.01
# A stage is solved to the first multiple of μ, or to the second if it gains slowly: a barrier that
# nothing opposes leaves a residual of μ however far x goes.
_CENTRED, _NEARLY_CENTRED = 0.01, 2.0


class LogBarrier(NamedTuple):
    barrier: Array  # μ
    penalty: Array  # ρ
    margin: Array  # how far inside each inequality phase one aims
    inside: Array  # phase one is over


class Barrier(Sequential[LogBarrier]):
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

    def first_psi(self, problem: Constrained, point: Point, units: Units) -> LogBarrier:
        barrier = _FIRST_BARRIER * units.objective if self.barrier is None else self.barrier
        penalty = Shifted.first(point.multipliers, units, None).penalty
        margin = _FIRST_MARGIN * units.slopes
        inside = _is_inside(problem, point, margin)
        return LogBarrier(barrier + jnp.zeros_like(point.value), penalty, margin, inside)

    def merit(self, problem: Constrained, psi: LogBarrier, value: Array, c: Array) -> Array:
        penalised, slacks = _parts(problem, psi, c)
        total = dot(psi.penalty * penalised, penalised) / 2
        total -= psi.barrier * jnp.sum(jnp.log(jnp.where(slacks > 0, slacks, 1)))
        # Phase one ignores f, but like phase two it must stay where f is defined.
        return jnp.where(jnp.all(slacks > 0), psi.inside * value + total, jnp.inf)

    def multipliers(self, problem: Constrained, psi: LogBarrier, c: Array) -> Array:
        penalised, slacks = _parts(problem, psi, c)
        in_barrier = problem.is_inequality & psi.inside
        return jnp.where(in_barrier, psi.barrier / slacks, psi.penalty * penalised)

    def is_solved(self, problem: Constrained, psi: LogBarrier, outcome: Outcome) -> Array:
        point, residual, y = outcome.point, outcome.residual, outcome.point.multipliers
        fraction = jnp.where(residual < outcome.lowest_residual / 2, _CENTRED, _NEARLY_CENTRED)
        centred = residual <= fraction * max_norm(y * point.constraints)
        solved = residual <= problem.default_tol * max_norm(y * outcome.units.slopes)
        return jnp.where(psi.inside, centred, solved | _is_inside(problem, point, psi.margin))

    def next_psi(self, problem: Constrained, psi: LogBarrier, outcome: Outcome) -> LogBarrier:
        point, barrier = outcome.point, psi.barrier
        objective_slope = max_norm(point.gradient * sizes(point.x))
        if self.barrier is None:
            # Phase one may have gone far, to where f has another size.
            barrier = jnp.maximum(barrier, _FIRST_BARRIER * objective_slope)
        inside = _is_inside(problem, point, psi.margin)
        phase_one = LogBarrier(barrier, psi.penalty, psi.margin / self.growth, inside)

        barrier = psi.barrier / self.growth
        # An equality that is ahead of the barrier needs no more ill-conditioning.
        lagging = jnp.abs(point.constraints) * objective_slope > barrier * outcome.units.slopes
        penalty = jnp.where(lagging, self.growth, 1) * psi.penalty
        phase_two = psi._replace(barrier=barrier, penalty=penalty)
        return control.select(psi.inside, phase_two, phase_one)

    def increase_penalty(self, psi: LogBarrier) -> LogBarrier:
        return psi._replace(penalty=self.growth * psi.penalty)


def _parts(problem: Constrained, psi: LogBarrier, c: Array) -> tuple[Array, Array]:
    """What this phase penalises (else 0), and the slacks that it keeps positive (else 1)."""
    excess = jnp.where(psi.inside | (c < -psi.margin), 0, c + psi.margin)
    penalised = jnp.where(problem.is_inequality, excess, psi.inside * c)
    return penalised, jnp.where(problem.is_inequality & psi.inside, -c, 1)


def _is_inside(problem: Constrained, point: Point, margin: Array) -> Array:
    return jnp.all(~problem.is_inequality | (point.constraints < -_REQUIRED_MARGIN * margin))


barrier = Barrier
