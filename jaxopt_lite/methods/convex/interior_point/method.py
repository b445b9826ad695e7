"""The primal-dual interior-point method for convex programs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.status import Status
from jaxopt_lite.engine.method import Method
from jaxopt_lite.linalg.products import dot, norm
from jaxopt_lite.methods.convex.interior_point.start import interior_start
from jaxopt_lite.problems.convex.central_path import (
    Linearisation,
    Triple,
    central_identity,
    residuals,
)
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
    gradient: Array  # Px + q + Cᵀy
    excess: Array  # Cx + s − d
    status: Array


class _Direction(NamedTuple):
    move: Triple  # beyond growing in proportion to τ
    tau: Array
    kappa: Array  # likewise
    approach: Array  # one over the step that reaches the boundary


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
            at = Triple(*guess.point[:2], jnp.zeros_like(problem.limits))
            return _state(problem, at, jnp.zeros((), problem.dtype))
        return _state(problem, *interior_start(problem, guess))

    def step(self, problem: Program, state: InteriorState) -> InteriorState:
        if problem.cone.size == problem.cone.zeros:
            return _solve_equations(problem, state)

        def with_pivoting(state: InteriorState) -> InteriorState:
            new, sound, _ = _predict_and_correct(problem, state, pivoting=True)
            return control.select(sound, new, state._replace(status=jnp.int32(Status.STALLED)))

        if problem.cone.groups:
            return with_pivoting(state)
        # The condensed system is several times cheaper, and on most steps accurate enough.
        new, sound, accurate = _predict_and_correct(problem, state, pivoting=False)
        kept = sound & accurate
        return control.when(~kept, with_pivoting, control.select(kept, new, state))


def _state(problem: Program, at: Triple, kappa: Array) -> InteriorState:
    point, running = Point(at.x, at.dual), jnp.int32(Status.RUNNING)
    return InteriorState(point, at.slack, kappa, *residuals(problem, at), running)


def _solve_equations(problem: Program, state: InteriorState) -> InteriorState:
    """Without inequalities the optimality conditions are linear, and one Newton step ends it."""
    at = Triple(*state.point[:2], state.slack)
    system = Linearisation(problem, at, pivoting=True)

    def refine(_: Array, at: Triple) -> Triple:
        return jax.tree.map(jnp.add, at, system.direction(*residuals(problem, at), at.slack))

    return _state(problem, control.fori_loop(0, _REFINEMENTS + 1, refine, at), state.kappa)


def _predict_and_correct(
    problem: Program, state: InteriorState, *, pivoting: bool
) -> tuple[InteriorState, Array, Array]:
    """The next state, whether it is more than noise, and whether the linear solves were good."""
    at, kappa = Triple(*state.point[:2], state.slack), state.kappa
    gradient, excess = state.gradient, state.excess
    system = Linearisation(problem, at, pivoting=pivoting)
    total = dot(at.slack, at.dual) + kappa

    def work(move: Triple) -> Array:
        return dot(gradient, move.x) - dot(excess, move.dual)

    # A direction is τ's own change times the iterate, plus a move. In these terms the equation
    # for the gap holds only residuals, and none of the large numbers that cancel in it.
    nothing = jnp.zeros_like(gradient), jnp.zeros_like(excess)
    feasible = system.direction(gradient, excess, nothing[1])
    complementary = system.direction(*nothing, at.slack)
    slope = 2 * work(complementary) - total

    def newton(share: Array | float, pulled: Triple, surplus: Array, pull: Array) -> _Direction:
        """The direction that removes `share` of the residuals, given the move for its pull."""
        # This is share + dτ, found directly because it can be far smaller than either.
        weight = (surplus - work(pulled) + share * slope) / (work(feasible) + slope)
        tau = weight - share
        move = jax.tree.map(
            lambda u, v, w: weight * u + v + 2 * tau * w, feasible, pulled, complementary
        )
        change = -2 * kappa * tau - pull
        approach = jnp.maximum(system.approach(move), -change / kappa) - tau
        return _Direction(move, tau, change, approach)

    move, tau, change, approach = newton(1.0, complementary, jnp.zeros_like(total), kappa)
    shortfall = 1 - 1 / jnp.maximum(approach, 1)
    centring = shortfall**3
    barrier = centring * total / (jnp.sum(central_identity(problem)) + 1)
    # The second-order term of a predictor that was cut short overshoots, and steps can cycle.
    damping = jnp.minimum(1, 2 * (1 - shortfall))
    trial = Triple(move.x, damping * (move.dual + tau * at.dual), move.slack + tau * at.slack)
    pull = system.pull(barrier, trial)
    kappa_pull = kappa + damping * tau * (change + tau * kappa) - barrier
    surplus = dot(at.dual, pull) + kappa_pull - (1 - centring) * total
    move, tau, change, approach = newton(
        1 - centring, system.direction(*nothing, pull), surplus, kappa_pull
    )

    least = _LEAST_CURVED_MARGIN if problem.cone.groups else _LEAST_MARGIN
    share = 1 - jnp.maximum(_MOST_MARGIN * shortfall, least)
    size = share / jnp.maximum(approach, share)
    rescale = 1 / (1 + size * tau)
    moved = jax.tree.map(lambda v, dv: v + size * rescale * dv, at, move)
    new = _state(problem, moved, kappa + size * rescale * change)

    # The residuals are linear, so an exact solve would shrink them by exactly this factor. An
    # error is harmless if it is small beside them, or if it adds little to the duality gap.
    shrink = (1 - size * (1 - centring)) * rescale
    sizes, rows = problem.units.sizes, problem.units.rows
    gap = jnp.minimum(total, problem.units.force * jnp.minimum(1, problem.length_at(at.x)))
    dual_room = norm(sizes * gradient) + gap / system.length
    primal_room = norm(excess / rows) + gap / system.force
    accurate = norm(sizes * (new.gradient - shrink * gradient)) <= _SOLVE_ERROR * dual_room
    accurate &= norm((new.excess - shrink * excess) / rows) <= _SOLVE_ERROR * primal_room
    # Once the gap is well below the rounding of its own terms, inexact steps are only noise.
    terms = jnp.sum(jnp.abs(problem.q * at.x)) + jnp.sum(jnp.abs(problem.finite_limits * at.dual))
    sound = accurate | (total > problem.eps / 10 * terms)
    sound &= total > problem.eps**2 * system.length * system.force
    sound &= jnp.isfinite(dot(new.gradient, moved.x) + dot(new.excess, moved.dual))
    return new, sound, accurate
