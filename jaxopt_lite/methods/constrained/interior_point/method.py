"""The primal-dual interior-point method for nonlinear constraints."""

from typing import Literal, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, Status, control, first_status, require, require_choice, static
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import divide, dot, max_norm
from jaxopt_lite.linalg.modification import damped_bfgs
from jaxopt_lite.methods.constrained.interior_point import barrier_update, restoration
from jaxopt_lite.methods.constrained.interior_point.barrier_update import Barrier
from jaxopt_lite.methods.constrained.interior_point.filter_search import Filter, Search, search
from jaxopt_lite.methods.constrained.interior_point.newton_system import NewtonSystem
from jaxopt_lite.methods.constrained.interior_point.restoration import Restoration
from jaxopt_lite.methods.constrained.interior_point.scaled import (
    Iterate,
    Model,
    Noise,
    Scaled,
    Scaling,
)
from jaxopt_lite.methods.constrained.interior_point.start import active_fraction, first_iterate
from jaxopt_lite.problems.constrained.form import Constrained, Guess
from jaxopt_lite.problems.constrained.kkt import Point, is_finite
from jaxopt_lite.problems.minimization.form import Minimization
from jaxopt_lite.tracing import has_second_derivatives

# The solve has stalled after this many tiny steps in a row, each at a lower μ.
_MAX_TINY_STEPS = 6
# A distance that changes by less than this fraction has not moved.
_TINY_CHANGE = 1e-3
# A search with more trials than this shows δ_w too small; the next starts this much higher.
_FEW_TRIALS, _DELTA_W_INCREASE = 5, 10.0
# Huge multipliers are dropped if they leave a Lagrangian's gradient of this many times ∇f.
_MAX_DUAL_INFEASIBILITY = 3.0


class InteriorState(NamedTuple):
    point: Point
    iterate: Iterate
    scaling: Scaling
    warm: Array
    barrier: Barrier
    delta_w: Array  # the last primal regularisation that was not zero
    filter: Filter
    restoration: Restoration
    hessian: Array | None  # the quasi-Newton matrix
    tiny_steps: Array  # in a row
    evaluations: Array
    status: Array


class NonlinearInteriorPoint(Method):
    """The primal-dual interior-point method with a filter line search.

    Inequalities get slacks, and each step is Newton's on the KKT conditions of the barrier
    problem, min f − μ Σ log(slacks and distances to bounds). The Hessian is shifted until the KKT
    matrix has the inertia of a minimum. A filter accepts a trial that lowers the barrier objective
    or the violation; where none does, restoration minimises the violation alone, and ends as
    `INFEASIBLE` at a local minimum of it. The functions are never evaluated outside the bounds.
    It is the default for `minimize` with `eq` or `ineq`.

    Attributes:
        hessian: `"exact"`, or `"bfgs"` for Powell's damped update, from first derivatives alone.
            A function that has no second derivative gets that by itself.
        barrier: The first and largest μ, for the scaled problem. A warm start takes less, and so
            does a problem with many more inequalities than variables.
        adaptive: Choose μ at each step by Mehrotra's probe. If false, μ falls only when its
            barrier problem is solved.

    Examples:
        >>> circle = lambda x: jnp.sum(x**2) - 2
        >>> solution = jl.minimize(jnp.sum, jnp.array([0.5, -1.0]), eq=circle)
        >>> print(solution.x.round(3), solution.multipliers.eq.round(3))
        [-1. -1.] 0.5

    References:
        Wächter and Biegler, "On the implementation of an interior-point filter line-search
        algorithm for large-scale nonlinear programming", 2006. Nocedal, Wächter and Waltz,
        "Adaptive barrier update strategies for nonlinear interior methods", 2009.
    """

    name = "interior_point"
    when_too_large = "augmented_lagrangian, or lbfgs if there are only bounds"
    solves = ("smooth", "bound-constrained", "constrained")
    max_steps = 3000
    # Optimality may rise for long while the filter makes progress, so it finds its own stalls.
    patience = 300

    hessian: Literal["exact", "bfgs"] = static(default="exact")
    barrier: Scalar = 0.1
    adaptive: bool = static(default=True)

    def __post_init__(self) -> None:
        require_choice(self.hessian, "hessian", ("exact", "bfgs"))
        require(self.barrier > 0, f"barrier is {self.barrier}; it must be positive.")

    def specialise(self, problem: Constrained | Minimization) -> Self:
        if self.hessian == "exact" and not has_second_derivatives(problem):
            return self.replace(hessian="bfgs")
        return self

    def largest_matrix(self, problem: Constrained | Minimization) -> tuple[int, int]:
        problem = Constrained.of(problem)
        order = problem.size + problem.eq_count + problem.max_active
        fits_rows = problem.constraint_count * problem.size <= order**2
        return (order, order) if fits_rows else (problem.constraint_count, problem.size)

    def start(self, problem: Constrained | Minimization, guess: Guess | Array) -> InteriorState:
        problem = Constrained.of(problem)
        guess = guess if isinstance(guess, Guess) else Guess(problem.box.clip(guess))
        mu_max = self.barrier * active_fraction(problem)
        point, scaling, iterate, barrier, warm = first_iterate(problem, guess, mu_max)
        zero = jnp.zeros_like(point.value)
        return InteriorState(
            point,
            iterate,
            scaling,
            warm,
            Barrier(barrier, zero + jnp.inf),
            zero,
            Filter.empty(zero),
            Restoration(zero, zero, zero),
            jnp.eye(problem.size, dtype=problem.dtype) if self.hessian == "bfgs" else None,
            jnp.int32(0),
            jnp.int32(1),
            first_status(),
        )

    def resume(
        self, problem: Constrained | Minimization, fresh: InteriorState, previous: InteriorState
    ) -> InteriorState:
        if fresh.hessian is None or previous.hessian is None:
            return fresh
        hessian = previous.hessian * (fresh.scaling.objective / previous.scaling.objective)
        factor = fresh.scaling.columns / previous.scaling.columns
        hessian = factor[:, None] * hessian * factor
        return fresh._replace(hessian=jnp.where(is_finite(hessian), hessian, fresh.hessian))

    def step(self, problem: Constrained | Minimization, state: InteriorState) -> InteriorState:
        scaled, iterate = Scaled.of(Constrained.of(problem), state.scaling), state.iterate
        restoring, stalled = state.restoration.active, state.tiny_steps > 0
        model = scaled.model(iterate, restoring, state.hessian)
        noise = scaled.noise(iterate, model)
        proximity = state.restoration.proximity(iterate.x, state.barrier.value)
        system = NewtonSystem.factorise(
            scaled,
            iterate,
            model._replace(hessian=model.hessian.shifted(proximity)),
            state.barrier.value,
            state.restoration.penalty,
            state.delta_w,
        )
        mu_max = self.barrier * active_fraction(scaled.problem) if self.adaptive else None
        barrier, solved, changed = barrier_update.update(
            system, state.barrier, noise, stalled, mu_max
        )
        system = system.break_symmetry(stalled)

        filter = state.filter.clear(changed & ~restoring)
        found = search(system, barrier.value, filter, noise, state.warm & ~restoring)
        point = scaled.point(found.trial)
        found = found._replace(accepted=found.accepted & is_finite(point))
        reset = (system.delta_w > 0) & ~restoring & _dual_diverges(scaled, found.trial, point)
        multipliers = jnp.where(reset, 0, found.trial.multipliers)
        found = found._replace(trial=found.trial._replace(multipliers=multipliers))
        exhausted = solved & (barrier.value >= state.barrier.value)
        moved = found.accepted & _has_moved(scaled, iterate, found.trial, noise)
        delta_w = system.delta_w * jnp.where(found.trials > _FEW_TRIALS, _DELTA_W_INCREASE, 1)
        state = state._replace(
            point=control.select(found.accepted, point, state.point),
            iterate=control.select(found.accepted, found.trial, iterate),
            barrier=barrier,
            delta_w=jnp.where(delta_w > 0, delta_w, state.delta_w),
            filter=found.filter,
            hessian=_bfgs_update(scaled, state, model, found, point),
            tiny_steps=jnp.where(moved & ~exhausted, 0, state.tiny_steps + 1),
            evaluations=state.evaluations + found.trials,
        )
        saddle = restoring & (system.delta_w > 0)
        return _change_phase(scaled, state, model, found, noise, solved & ~saddle)


def _dual_diverges(scaled: Scaled, iterate: Iterate, point: Point) -> Array:
    """Whether huge multipliers make the Lagrangian's gradient larger than ∇f.

    Beside dependent equalities, they and δ_w can drive each other up for ever.
    """
    residual = scaled.scale_gradient(point.lagrangian_gradient) - scaled.on_x(iterate.duals, -1)
    residual = jnp.where(scaled.fixed, 0, residual)
    slope = jnp.maximum(max_norm(scaled.scale_gradient(point.gradient)), 1)
    huge = max_norm(iterate.multipliers) * scaled.problem.eps**0.5 > slope
    return huge & (max_norm(residual) > _MAX_DUAL_INFEASIBILITY * slope)


def _has_moved(scaled: Scaled, old: Iterate, new: Iterate, noise: Noise) -> Array:
    rounding = 10 * scaled.problem.eps * jnp.abs(old.x)
    errors = scaled.pairs(rounding, rounding, noise.constraints[scaled.problem.eq_count :])
    x_moved = jnp.any(jnp.abs(new.x - old.x) > rounding)
    change = jnp.abs(new.distances - old.distances)
    return x_moved | jnp.any(change > _TINY_CHANGE * old.distances + errors)


def _bfgs_update(
    scaled: Scaled, state: InteriorState, model: Model, found: Search, point: Point
) -> Array | None:
    """The quasi-Newton matrix after the search from `state` to `point`."""
    if state.hessian is None:
        return None
    usable = found.accepted & ~state.restoration.active
    before = model.gradient + model.jacobian.rmatvec(scaled.multipliers(found.trial))
    s = jnp.where(usable, found.trial.x - state.iterate.x, 0)
    free = usable & ~scaled.fixed
    y = jnp.where(free, scaled.scale_gradient(point.lagrangian_gradient) - before, 0)
    # The identity knows nothing of the scale, which the first step shows.
    identity = jnp.eye(s.size, dtype=s.dtype)
    curvature = divide(dot(s, y), dot(s, s))
    factor = jnp.where(jnp.all(state.hessian == identity) & (curvature > 0), curvature, 1)
    hessian = damped_bfgs(factor * state.hessian, s, y)
    return jnp.where(usable & is_finite(hessian), hessian, identity)


def _change_phase(
    scaled: Scaled, state: InteriorState, model: Model, found: Search, noise: Noise, solved: Array
) -> InteriorState:
    """Enter restoration if the search gets nowhere, leave it if it has done enough, or give up."""
    problem, iterate, phase = scaled.problem, state.iterate, state.restoration
    constraints = jnp.where(found.accepted, found.constraints, model.constraints)
    residual = scaled.residual(constraints, iterate.distances)
    violation = noise.violation(residual)
    # Restoration cannot help where a search fails on f alone.
    feasible = jnp.all(jnp.abs(residual) <= 10 * noise.constraints + problem.default_tol / 100)
    margin = 100 * (noise.constraints + problem.default_tol)
    violated = jnp.any(jnp.abs(problem.violation(constraints)) > margin)
    entering = ~phase.active & (~found.accepted & ~feasible | (state.tiny_steps > 1) & violated)

    objective = found.value + phase.barrier * scaled.barrier(iterate.distances)
    admitted = state.filter.admits(violation, objective)
    kappa = jnp.where(admitted, restoration.KAPPA_RESTO, restoration.KAPPA_UNFILTERED)
    needed = kappa * phase.violation
    leaving = phase.active & found.accepted & (violation <= needed)

    def change(state: InteriorState) -> InteriorState:
        new_phase, new_iterate, barrier = control.select(
            entering,
            restoration.enter(scaled, iterate, constraints, violation, state.barrier.value),
            restoration.leave(scaled, iterate, phase),
        )
        return state._replace(
            iterate=new_iterate,
            barrier=state.barrier._replace(value=barrier),
            filter=state.filter.clear(leaving & ~admitted),
            restoration=new_phase,
            # The old δ_w suits another Hessian; a large one would stop the steps of this phase.
            delta_w=jnp.zeros_like(state.delta_w),
            tiny_steps=jnp.zeros_like(state.tiny_steps),
        )

    mu_min = problem.eps * jnp.minimum(phase.penalty, 1)
    at_least_violation = phase.active & solved & (state.barrier.value <= mu_min)
    ended = ~(entering | leaving) & (at_least_violation | (state.tiny_steps >= _MAX_TINY_STEPS))
    infeasible = ended & phase.active & violated
    status = first_status((infeasible, Status.INFEASIBLE), (ended, Status.STALLED))
    return control.select(entering | leaving, change(state), state)._replace(status=status)
