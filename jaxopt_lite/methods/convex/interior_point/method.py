"""The primal-dual interior-point method for convex programs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Scalar, Status, control, first_status
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import dot, max_norm, norm
from jaxopt_lite.problems.convex.central_path import KKTSystem, Variables, interior_pair, residuals
from jaxopt_lite.problems.convex.data import Guess, Point
from jaxopt_lite.problems.convex.form import Program

# A step stops short of the boundary by a margin that shrinks as the predictor gets better, which
# makes convergence superlinear. Curved cones must stay better centred, or x loses accuracy.
_MOST_MARGIN, _LEAST_MARGIN, _LEAST_CURVED_MARGIN = 0.1, 1e-4, 1e-2
# The relative error in a condensed solve beyond which the step is taken again with pivoting.
_SOLVE_ERROR = 0.01
# Rounds of iterative refinement, which remove the regularisation from a solve that must be exact.
_REFINEMENTS = 2


class InteriorState(NamedTuple):
    point: Point
    slack: Array
    kappa: Array  # the slack of the duality gap in the embedding
    r_dual: Array  # the dual residual, Px + q + Cᵀy
    r_prim: Array  # the primal residual, Cx + s − d
    status: Array


class _Direction(NamedTuple):
    move: Variables  # beyond growing in proportion to τ
    tau: Array
    kappa: Array  # likewise
    inverse_step: Array  # one over the step that reaches the boundary


class ConicInteriorPoint(Method):
    """Mehrotra's predictor-corrector method for linear, quadratic and conic programs.

    It takes Newton steps along the central path of the homogeneous embedding

        Px + qτ + Cᵀy = 0,   Cx + s = dτ,   qᵀx + dᵀy + xᵀPx/τ + κ = 0,   s∘y = μe,   τκ = μ,

    and rescales each iterate to τ = 1. So the iterates tend to a solution if there is one, and
    otherwise diverge along a certificate. A step costs one factorisation.

    References:
        Mehrotra, "On the implementation of a primal-dual interior point method", 1992.
        Andersen and Ye, "On a homogeneous algorithm for the monotone complementarity problem",
        1999. Nesterov and Todd, "Primal-dual interior-point methods for self-scaled cones", 1998.
    """

    name = "interior_point"
    when_too_large = "admm, with the matrices as sparse arrays or functions"
    solves = ("linear", "quadratic", "conic")
    max_steps = 200
    # On a badly scaled problem the relative residuals can stay level while μ falls a long way.
    patience = 50

    def start(self, problem: Program, guess: Guess) -> InteriorState:
        if problem.cone.size == problem.cone.zeros:
            at = Variables(*guess.point[:2], jnp.zeros_like(problem.rhs))
            return _state(problem, at, jnp.zeros((), problem.dtype))
        return _state(problem, *_interior_start(problem, guess))

    def step(self, problem: Program, state: InteriorState) -> InteriorState:
        if problem.cone.size == problem.cone.zeros:
            return _solve_equations(problem, state)

        def with_pivoting(state: InteriorState) -> InteriorState:
            new, usable, _ = _predict_and_correct(problem, state, pivoting=True)
            return control.select(usable, new, state._replace(status=jnp.int32(Status.STALLED)))

        if problem.cone.groups:
            return with_pivoting(state)
        # The condensed system is several times cheaper, and on most steps accurate enough.
        new, usable, accurate = _predict_and_correct(problem, state, pivoting=False)
        kept = usable & accurate
        return control.when(~kept, with_pivoting, control.select(kept, new, state))


def _state(problem: Program, at: Variables, kappa: Array) -> InteriorState:
    point, running = Point(at.x, at.dual), first_status()
    return InteriorState(point, at.slack, kappa, *residuals(problem, at), running)


def _interior_start(problem: Program, guess: Guess) -> tuple[Variables, Array]:
    """A point inside the cone, at the scale of the data, and its barrier parameter.

    Every slack times its multiplier is about the same. So a constraint that is far away, such as a
    bound of 1e10, gets a tiny multiplier and does not disturb the steps.
    """
    cone, units, x = problem.cone, problem.units, guess.point.x
    slack = problem.slack(x) / units.rows
    violation = jnp.where(cone.is_orthant, jnp.minimum(slack, 0), slack)
    length = jnp.maximum(max_norm(violation), jnp.minimum(1, problem.length_at(x)))
    gradient = units.gradient
    if problem.P is not None:
        gradient = jnp.maximum(gradient, units.curvature * length)
    slack_unit, dual_unit = length * units.rows, gradient / units.rows
    identity = problem.identity
    # The scaling of a semidefinite cone has no derivative where s∘y repeats an eigenvalue.
    perturbed = cone.map(identity, lambda _, e: e * (1 + jnp.arange(e.size) / e.size), identity)

    if not guess.has_dual:
        distance = cone.map(slack / length, lambda _, part: jnp.zeros_like(part), slack)
        distance = jnp.maximum(distance, 1)
        dual, slack = dual_unit * perturbed / distance, slack_unit * identity * distance
        return Variables(x, dual, slack), length * gradient

    # A warm start backs away from the boundary by as much as it is in error.
    given = guess.point.dual
    r_dual = residuals(problem, Variables(x, given, slack))[0]
    slack, dual = slack / length, given / dual_unit
    errors = [
        max_norm(slack - cone.project(slack)),
        max_norm(units.sizes * r_dual) / gradient,
        jnp.abs(dot(slack, dual)) / jnp.maximum(jnp.sum(identity), 1),
    ]
    barrier = lax.stop_gradient(jnp.clip(jnp.max(jnp.stack(errors)), problem.eps, 1))
    dual, slack = interior_pair(problem, lax.stop_gradient(slack - dual), barrier)
    dual = jnp.where(cone.is_zero, given, dual_unit * (dual + barrier * (perturbed - identity)))
    return Variables(x, dual, slack_unit * slack), barrier * length * gradient


def _solve_equations(problem: Program, state: InteriorState) -> InteriorState:
    """Without inequalities the optimality conditions are linear, and one Newton step ends it."""
    at = Variables(*state.point[:2], state.slack)
    system = KKTSystem(problem, at, pivoting=True)

    def refine(_: Array, at: Variables) -> Variables:
        return jax.tree.map(jnp.add, at, system.direction(*residuals(problem, at), at.slack))

    return _state(problem, control.fori_loop(0, _REFINEMENTS + 1, refine, at), state.kappa)


def _predict_and_correct(
    problem: Program, state: InteriorState, *, pivoting: bool
) -> tuple[InteriorState, Array, Array]:
    """The next state, whether it is more than rounding, and whether the solves were accurate."""
    at, kappa = Variables(*state.point[:2], state.slack), state.kappa
    r_dual, r_prim = state.r_dual, state.r_prim
    system = KKTSystem(problem, at, pivoting=pivoting)
    gap = dot(at.slack, at.dual) + kappa

    def gap_change(move: Variables) -> Array:
        return dot(r_dual, move.x) - dot(r_prim, move.dual)

    # A direction is τ's own change times the iterate, plus a move. In these terms the equation
    # for the gap holds only residuals, and none of the large numbers that cancel in it.
    zeros = jnp.zeros_like(r_dual), jnp.zeros_like(r_prim)
    feasible = system.direction(r_dual, r_prim, zeros[1])
    complementary = system.direction(*zeros, at.slack)
    slope = 2 * gap_change(complementary) - gap

    def newton(share: Scalar, centred: Variables, r_gap: Array, r_kappa: Array) -> _Direction:
        """The direction that removes `share` of the residuals; `centred` solves for its r_cent."""
        # This is share + dτ, found directly because it can be far smaller than either.
        weight = (r_gap - gap_change(centred) + share * slope) / (gap_change(feasible) + slope)
        tau = weight - share
        move = jax.tree.map(
            lambda u, v, w: weight * u + v + 2 * tau * w, feasible, centred, complementary
        )
        dkappa = -2 * kappa * tau - r_kappa
        inverse_step = jnp.maximum(system.inverse_max_step(move), -dkappa / kappa) - tau
        return _Direction(move, tau, dkappa, inverse_step)

    move, tau, dkappa, inverse_step = newton(1.0, complementary, jnp.zeros_like(gap), kappa)
    remaining = 1 - 1 / jnp.maximum(inverse_step, 1)  # 1 − α of the affine-scaling step
    sigma = remaining**3
    barrier = sigma * gap / (jnp.sum(problem.identity) + 1)
    # The second-order term of a predictor that was cut short overshoots, and steps can cycle.
    damping = jnp.minimum(1, 2 * (1 - remaining))
    trial = Variables(move.x, damping * (move.dual + tau * at.dual), move.slack + tau * at.slack)
    r_cent = system.centring_residual(barrier, trial)
    r_kappa = kappa + damping * tau * (dkappa + tau * kappa) - barrier
    r_gap = dot(at.dual, r_cent) + r_kappa - (1 - sigma) * gap
    move, tau, dkappa, inverse_step = newton(
        1 - sigma, system.direction(*zeros, r_cent), r_gap, r_kappa
    )

    least = _LEAST_CURVED_MARGIN if problem.cone.groups else _LEAST_MARGIN
    share = 1 - jnp.maximum(_MOST_MARGIN * remaining, least)
    size = share / jnp.maximum(inverse_step, share)
    rescale = 1 / (1 + size * tau)
    moved = jax.tree.map(lambda v, dv: v + size * rescale * dv, at, move)
    new = _state(problem, moved, kappa + size * rescale * dkappa)

    # The residuals are linear, so an exact solve would shrink them by exactly this factor. An
    # error is harmless if it is small beside them, or if it adds little to the duality gap.
    shrink = (1 - size * (1 - sigma)) * rescale
    sizes, rows = problem.units.sizes, problem.units.rows
    harmless = jnp.minimum(gap, problem.units.gradient * jnp.minimum(1, problem.length_at(at.x)))
    dual_scale = norm(sizes * r_dual) + harmless / system.primal_norm
    primal_scale = norm(r_prim / rows) + harmless / system.dual_norm
    accurate = norm(sizes * (new.r_dual - shrink * r_dual)) <= _SOLVE_ERROR * dual_scale
    accurate &= norm((new.r_prim - shrink * r_prim) / rows) <= _SOLVE_ERROR * primal_scale
    # Once the gap is well below the rounding of its own terms, inexact steps are only noise.
    terms = jnp.sum(jnp.abs(problem.q * at.x)) + jnp.sum(jnp.abs(problem.finite_rhs * at.dual))
    usable = accurate | (gap > problem.eps / 10 * terms)
    usable &= gap > problem.eps**2 * system.primal_norm * system.dual_norm
    usable &= jnp.isfinite(dot(new.r_dual, moved.x) + dot(new.r_prim, moved.dual))
    return new, usable, accurate
