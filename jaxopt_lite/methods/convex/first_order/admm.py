"""The alternating direction method of multipliers for convex programs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, control, require, require_count, require_positive, static
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import divide, max_norm, root
from jaxopt_lite.methods.convex.first_order import penalised
from jaxopt_lite.problems.convex.data import Guess, Point
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.convex.scales import RuizScaling, equilibrate

# The penalty changes when it is off by the first factor, and by at most the second.
_IMBALANCE, _LARGEST_CHANGE = 3.0, 30.0
# An equality is known to be active, so it gets a larger penalty. Conjugate gradients pay for
# every such factor with more products.
_EQUALITY_FACTOR, _ITERATIVE_FACTOR = 1e3, 30.0
# Polishing waits this much longer after each attempt, so that failures cost a bounded share.
_BACKOFF = 1.3


class Iterate(NamedTuple):
    x: Array
    dual: Array
    slack: Array
    r_prim: Array  # Cx + s − d, updated by differences, since the penalty magnifies its rounding


class ConicADMMState(NamedTuple):
    point: Point
    slack: Array
    scales: RuizScaling
    penalty: Array
    changes: Array  # of the penalty so far
    lowest_error: Array  # of any point so far, which a polish must beat
    steps: Array
    next_change: Array  # the step from which the penalty may change again
    next_polish: Array  # the step from which a polish may be tried again
    polishing: Array  # the next trial is a polish
    searching: Array


class ConicADMM(Method):
    """ADMM for linear, quadratic and conic programs, dense or not, in the manner of OSQP.

    For Cx + s = d with s in a cone K, an iteration solves with P + σI + ρCᵀC, projects s on K
    and adds ρ(Cx + s − d) to the multipliers, all in equilibrated units. Dense data is
    factorised once in a step; sparse matrices and functions go through conjugate gradients.
    The difference of the iterates is the certificate of an infeasible or unbounded problem.

    Attributes:
        penalty: The first ρ, in equilibrated units.
        adaptive: Whether ρ moves to balance the primal and dual residuals.
        relaxation: Between 0 and 2; 1 is plain ADMM.
        polish: Whether to try, now and then, the equality-constrained problem of the rows that
            look active. A right guess ends the solve at full accuracy. Not for curved cones.
        iterations_per_step: How many make one step, after which optimality is measured.
        inner_tol: The relative residual at which conjugate gradients stop.
        max_inner_steps: The most conjugate-gradient steps in one iteration.

    Examples:
        >>> P, q = lambda x: 2 * x, jnp.array([-2.0, -6.0])
        >>> print(jl.solve_qp(P, q, ub=2.0, method=jl.admm(penalty=1.0)).x.round(3))
        [1. 2.]

    References:
        Stellato, Banjac, Goulart, Bemporad and Boyd, "OSQP: an operator splitting solver for
        quadratic programs", 2020.
    """

    name = "admm"
    when_too_large = "sparse arrays or functions for the matrices"
    solves = ("linear", "quadratic", "conic", "sparse quadratic")
    max_steps = 2000
    patience = 100

    penalty: Scalar = 0.1
    adaptive: bool = static(default=True)
    relaxation: Scalar = 1.6
    polish: bool = static(default=True)
    iterations_per_step: int = static(default=25)
    inner_tol: Scalar = 0.03
    max_inner_steps: int = static(default=200)

    def __post_init__(self) -> None:
        require_positive(penalty=self.penalty, inner_tol=self.inner_tol)
        require_count(self.iterations_per_step, "iterations_per_step")
        require_count(self.max_inner_steps, "max_inner_steps")
        within = (self.relaxation > 0) & (self.relaxation < 2)
        require(within, f"relaxation is {self.relaxation}; it must lie between 0 and 2.")

    def largest_matrix(self, problem: Program) -> tuple[int, int]:
        return (problem.size,) * 2 if problem.is_direct else (0, 0)

    def start(self, problem: Program, guess: Guess) -> ConicADMMState:
        x, dual = jnp.asarray(guess.point.x), jnp.asarray(guess.point.dual)
        zero = jnp.int32(0)
        return ConicADMMState(
            point=Point(x, dual, Point(jnp.zeros_like(x), jnp.zeros_like(dual))),
            slack=_nearest_slack(problem, x),
            scales=equilibrate(problem),
            penalty=jnp.asarray(self.penalty, x.dtype),
            changes=zero,
            lowest_error=jnp.ones((), x.dtype),
            steps=zero,
            next_change=zero,
            next_polish=zero,
            polishing=jnp.bool(guess.has_dual and self._polishes(problem)),
            searching=jnp.bool(False),
        )

    def resume(
        self, problem: Program, fresh: ConicADMMState, previous: ConicADMMState
    ) -> ConicADMMState:
        if not self.adaptive:
            return fresh
        # After a failure the penalty has run to an end of its range, and says nothing.
        floor = penalised.least_weight(problem)
        useful = (previous.penalty > 2 * floor) & (previous.penalty < 0.5 / floor)
        penalty = jnp.where(useful, previous.penalty.astype(problem.dtype), fresh.penalty)
        return fresh._replace(penalty=penalty)

    def step(self, problem: Program, state: ConicADMMState) -> ConicADMMState:
        old, polishing = state.point, state.polishing
        new, ray = self._iterate(problem, state)
        dual = jnp.where(polishing, problem.admissible(new.dual), new.dual)
        slack = jnp.where(polishing & (dual == 0), _nearest_slack(problem, new.x), new.slack)
        primal_error, dual_error = _residuals(problem, state.scales, new.x, dual, slack)
        error = jnp.maximum(primal_error, dual_error)

        # A polish must beat every earlier point, so that it cannot undo the convergence of ADMM.
        rejected = polishing & ~(error <= state.lowest_error / 2)
        x, dual, slack = control.select(
            rejected, (old.x, old.dual, state.slack), (new.x, dual, slack)
        )
        steps = state.steps + ~polishing
        due = ~polishing & (steps >= state.next_polish) & self._polishes(problem)
        if not problem.is_direct:
            due &= jnp.all(((dual > 0) == (old.dual > 0)) | problem.cone.is_zero)
        state = state._replace(
            point=Point(x, dual, ray),
            slack=slack,
            lowest_error=jnp.where(
                rejected, state.lowest_error, jnp.fmin(state.lowest_error, error)
            ),
            steps=steps,
            next_polish=jnp.where(due, (_BACKOFF * steps).astype(int), state.next_polish),
            polishing=due,
            searching=rejected,
        )
        if not self.adaptive:
            return state
        rebalanced = _rebalance(problem, state, primal_error, dual_error)
        return control.select(polishing, state, rebalanced)

    def _polishes(self, problem: Program) -> bool:
        return self.polish and not problem.cone.groups

    def _iterate(self, problem: Program, state: ConicADMMState) -> tuple[Iterate, Point]:
        """The iterations of one step, and the change over their second half.

        A polish is the same iteration with the active rows as equalities and the rest left out,
        which is iterative refinement on their regularised KKT system.
        """
        (x, dual, _), scales, polishing = state.point, state.scales, state.polishing
        is_zero, floor = problem.cone.is_zero, penalised.least_weight(problem)
        on_active: Scalar  # the penalty on the active rows in a polish
        if problem.is_direct:
            factor, on_active = min(_EQUALITY_FACTOR, 0.1 / floor), 1 / floor
        else:
            factor, on_active = _ITERATIVE_FACTOR, _ITERATIVE_FACTOR * jnp.maximum(state.penalty, 1)
        weights = scales.penalties * jnp.where(
            polishing,
            on_active * (is_zero | (dual > 0)).astype(x.dtype),
            state.penalty * jnp.where(is_zero, factor, 1).astype(x.dtype),
        )
        proximal = floor * jnp.minimum(state.penalty, 1) * scales.proximal
        if problem.is_direct:
            solve = penalised.factorised(problem, proximal, weights)
        else:
            stopping = self.inner_tol, self.max_inner_steps
            solve = penalised.iterative(problem, scales, proximal, weights, *stopping)
        relaxation = jnp.where(polishing, 1, self.relaxation)
        inverse_weights = divide(1, weights)

        def iterate(k: Array, carry: tuple[Iterate, Point]) -> tuple[Iterate, Point]:
            (x, dual, slack, r_prim), halfway = carry
            halfway = control.select(k == self.iterations_per_step // 2, Point(x, dual), halfway)
            dx = -solve(
                problem.hessian_product(x) + problem.q + problem.transpose(dual + weights * r_prim)
            )
            C_dx = problem.apply(dx)
            shifted = dual + weights * (relaxation * (r_prim + C_dx) - slack)
            dual = jnp.where(polishing, shifted, problem.cone.project_dual(shifted))
            new_slack = (dual - shifted) * inverse_weights
            r_prim += relaxation * C_dx + (new_slack - slack)
            return Iterate(x + relaxation * dx, dual, new_slack, r_prim), halfway

        slack = jnp.where(polishing, 0, state.slack)
        first = Iterate(x, dual, slack, problem.row_residual(x) + slack)
        last, halfway = control.fori_loop(
            0, self.iterations_per_step, iterate, (first, Point(x, dual))
        )
        return last, jax.tree.map(jnp.subtract, Point(last.x, last.dual), halfway)


def _nearest_slack(problem: Program, x: Array) -> Array:
    return problem.cone.project(problem.finite_rhs - problem.apply(x))


def _residuals(
    problem: Program, scales: RuizScaling, x: Array, dual: Array, slack: Array
) -> tuple[Array, Array]:
    """The scaled primal and dual residuals, each relative to the largest of its terms."""

    def relative(scale: Array, *terms: Array) -> Array:
        largest = max_norm(scale * jnp.max(jnp.abs(jnp.stack(terms)), axis=0))
        return divide(max_norm(scale * sum(terms)), largest)

    return (
        relative(scales.rows, problem.apply(x), slack - problem.finite_rhs),
        relative(scales.columns, problem.hessian_product(x), problem.q, problem.transpose(dual)),
    )


def _rebalance(
    problem: Program, state: ConicADMMState, primal_error: Array, dual_error: Array
) -> ConicADMMState:
    """Move the penalty towards equal residuals. It must settle, so each change waits longer."""
    factor = root((primal_error + problem.eps) / (dual_error + problem.eps))
    factor = jnp.clip(factor, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    due = (jnp.maximum(factor, 1 / factor) > _IMBALANCE) & (state.steps >= state.next_change)
    floor = penalised.least_weight(problem)
    changed = state._replace(
        penalty=jnp.clip(state.penalty * factor, floor, 1 / floor),
        changes=state.changes + 1,
        next_change=state.steps + state.changes,
    )
    return control.select(due, changed, state)
