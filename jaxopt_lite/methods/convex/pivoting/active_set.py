"""The dual active-set method of Goldfarb and Idnani."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Status, control, first_status
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import Dense, divide, dot, matvec, max_norm, norm, vecmat
from jaxopt_lite.linalg.tableau import smallest_pivot
from jaxopt_lite.linalg.working_set import WorkingSet, inverse_factor
from jaxopt_lite.methods.convex.pivoting.tolerances import active_multipliers, negligible, row_floor
from jaxopt_lite.problems.convex.data import Guess, Point
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.convex.scales import RuizScaling, equilibrate

# A scaled P with an eigenvalue below eps to this power gets that much of a proximal term.
_PROXIMAL_EXPONENT = 0.4
# After this many steps with no change of the working set it is factorised afresh, and after this
# many more the solve has stalled.
_IDLE_REBUILD, _IDLE_STALL = 3, 50
# Updates add rounding errors, so the factors are rebuilt after n of them, or this many if more.
_FEWEST_UPDATES = 50
# One Newton step solves the working set's problem, and a second takes out its rounding.
_ROUNDS = 2


class Metric(NamedTuple):
    """The Hessian G = P + diag(proximal) of the subproblems."""

    proximal: Array
    K: Array  # the inverse of a factor of G: KGKᵀ = I
    lengths: Array  # of K's columns


class ActiveSetState(NamedTuple):
    point: Point
    centre: Array  # of the proximal term
    scales: RuizScaling
    metric: Metric
    working: WorkingSet
    entering: Array  # a violated row whose multiplier has begun to grow, or −1
    age: Array  # updates since the working set was factorised; −1 before the first time
    idle: Array  # steps in a row with no change of the working set
    status: Array


class ActiveSet(Method):
    """A dual active-set method for dense quadratic and linear programs.

    It starts at the minimum under the equalities and keeps the multipliers nonnegative. A step
    adds the most violated constraint to the working set, or drops one whose multiplier reaches
    zero on the way, and costs O(n² + mn). A singular P gets a proximal term σ‖x − x̄‖²/2, whose
    centre x̄ moves until it is the solution.

    A warm start takes the rows with nonzero multipliers as its working set, so a nearby problem
    costs one step, and about one more for each row that changes sides.

    Examples:
        >>> solution = jl.solve_qp(jnp.eye(2), [-3.0, -1.0], ub=2.0, method="active_set")
        >>> again = jl.solve_qp(
        ...     jnp.eye(2), [-4.0, -1.5], ub=2.0, method="active_set", warm_start=solution
        ... )
        >>> print(again.x.round(3), again.steps)
        [2.  1.5] 1

    References:
        Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex quadratic
        programs", 1983.
    """

    name = "active_set"
    when_too_large = "admm, with the matrices as sparse arrays or functions"
    solves = ("linear", "quadratic")
    # The residual need not fall before the last step, so the method reports its own stalls.
    max_steps = patience = 10_000

    def start(self, problem: Program, guess: Guess) -> ActiveSetState:
        x, dual = jnp.asarray(guess.point.x), jnp.asarray(guess.point.dual)
        scales, P = equilibrate(problem), problem.hessian().dense()
        proximal = problem.eps**_PROXIMAL_EXPONENT * scales.proximal
        proximal = jnp.where(Dense(P).shifted(-proximal).is_positive_definite(), 0, proximal)
        K = inverse_factor(P + jnp.diag(proximal))
        return ActiveSetState(
            point=Point(x, dual, Point(jnp.zeros_like(x), jnp.zeros_like(dual))),
            centre=x,
            scales=scales,
            metric=Metric(proximal, K, jnp.sqrt(jnp.sum(K**2, axis=0))),
            working=WorkingSet.empty(K, dual.size),
            entering=jnp.int32(-1),
            age=jnp.int32(-1),
            idle=jnp.int32(0),
            status=first_status(),
        )

    def step(self, problem: Program, state: ActiveSetState) -> ActiveSetState:
        if problem.rhs.size:
            stale = state.age >= max(problem.size, _FEWEST_UPDATES)
            rebuild = (state.age < 0) | stale | ((state.idle == _IDLE_REBUILD) & (state.age > 0))
            state = control.select(rebuild, state, _exchange(problem, state))
            state = control.when(rebuild, lambda old: _factorise(problem, old), state)
        else:
            state = state._replace(centre=state.point.x, idle=state.idle + 1)
        x, dual = _minimise(problem, state)
        assert state.point.ray is not None
        # A feasible point must be known before a direction of descent proves anything.
        direction = jnp.where(state.idle > 0, x - state.centre, 0)
        return state._replace(
            point=Point(x, dual, state.point.ray._replace(x=direction)),
            status=first_status((state.idle > _IDLE_REBUILD + _IDLE_STALL, Status.STALLED)),
        )


def _resolve(problem: Program, state: ActiveSetState, row: Array) -> tuple[Array, Array, Array]:
    """`WorkingSet.decompose` for a row of C, and whether it is independent of the members."""
    normal = problem.transpose((jnp.arange(problem.rhs.size) == row).astype(problem.dtype))
    in_span, in_null = state.working.decompose(normal)
    size = dot(jnp.abs(normal), state.metric.lengths)
    return in_span, in_null, norm(in_null) > smallest_pivot(normal) * size


def _factorise(problem: Program, state: ActiveSetState) -> ActiveSetState:
    """Build the working set from nothing: the equalities, then rows by falling multiplier."""
    dual, index = state.point.dual, jnp.arange(problem.rhs.size)
    priority = active_multipliers(problem, state.scales, dual)
    kept = jnp.where(state.working.slots >= 0, 1 + priority, 0)
    priority = jnp.where(problem.cone.is_zero, jnp.inf, jnp.where(state.age < 0, priority, kept))

    def add_row(carry: tuple[WorkingSet, Array]) -> tuple[WorkingSet, Array]:
        working, priority = carry
        row = jnp.argmax(priority).astype(jnp.int32)
        in_span, in_null, independent = _resolve(problem, state._replace(working=working), row)
        working = control.select(independent, working.add(row, in_span, in_null), working)
        return working, jnp.where(index == row, 0, priority)

    first = WorkingSet.empty(state.metric.K, index.size), priority
    working, _ = control.while_loop(lambda c: jnp.max(c[1]) > 0, add_row, first, bound=index.size)
    dual = jnp.where((working.slots >= 0) | (index == state.entering), dual, 0)
    point = state.point._replace(dual=dual)
    return state._replace(point=point, working=working, age=jnp.zeros_like(state.age))


def _most_violated(problem: Program, state: ActiveSetState, residual: Array) -> Array:
    """The row outside the working set to work on, or −1 if all hold."""
    sizes = jnp.abs(state.point.x)
    terms = problem.extend(problem.rows.magnitudes().matvec(sizes), sizes, sizes)
    violation = jnp.where(problem.cone.is_zero, jnp.abs(residual), residual)
    violated = violation > negligible(problem) * (terms + row_floor(problem))
    scores = jnp.where(violated & (state.working.slots < 0), violation * state.scales.rows, 0)
    worst = jnp.where(jnp.max(scores) > 0, jnp.argmax(scores).astype(jnp.int32), -1)
    return jnp.where(state.entering >= 0, state.entering, worst)


def _exchange(problem: Program, state: ActiveSetState) -> ActiveSetState:
    """Add or drop one row or, if neither is called for, move the proximal centre."""
    (x, dual, _), working, rows = state.point, state.working, state.scales.rows
    residual = problem.row_residual(x)
    row = _most_violated(problem, state, residual)
    in_span, in_null, independent = _resolve(problem, state, row)
    sign = jnp.where(problem.cone.is_zero[row] & (residual[row] < 0), -1, 1).astype(x.dtype)
    unit = jnp.where(jnp.arange(dual.size) == row, sign, 0)

    # As the row's multiplier grows by t, those of the members fall by t·rates. A full step makes
    # the row active, and a partial step ends where one of them reaches zero.
    may_leave, member_scale = working.members >= problem.cone.zeros, working.gather(rows)
    y, rates = divide(working.gather(dual), member_scale), divide(sign * in_span, member_scale)
    falls = may_leave & (rates > smallest_pivot(x) * max_norm(rates))
    partial = jnp.where(falls, divide(jnp.maximum(y, 0), rates), jnp.inf)
    full = jnp.where(independent, divide(sign * residual[row], dot(in_null, in_null)), jnp.inf)

    # A multiplier is negative only after a warm start or a new centre, and then it leaves first.
    signed = jnp.where(may_leave, y, 0)
    least = jnp.minimum(max_norm(y), divide(jnp.minimum(1, problem.units.gradient), max_norm(rows)))
    negative = jnp.min(signed) < -(negligible(problem) * least + problem.eps * max_norm(y))
    advances = (row >= 0) & ~negative
    blocked = advances & (jnp.min(partial) < full)
    adds, drops = advances & ~blocked & independent, negative | blocked

    slot = jnp.argmin(jnp.where(negative, signed, partial))
    leaving = working.basis[slot]
    dropped = working.drop(slot, problem.hessian_product(leaving) + state.metric.proximal * leaving)
    added = working.add(row, in_span, in_null)
    dual += jnp.where(blocked, jnp.min(partial), 0) * unit
    dual = jnp.where(drops & (working.slots == slot), 0, dual)
    changes = adds | drops
    return state._replace(
        point=Point(x, dual, Point(x, unit - working.scatter(sign * in_span))),
        centre=jnp.where(changes, state.centre, x),
        working=control.select(adds, added, control.select(drops, dropped, working)),
        entering=jnp.where(adds, -1, jnp.where(blocked, row, state.entering)),
        age=state.age + changes,
        idle=jnp.where(changes, 0, state.idle + 1),
    )


def _minimise(problem: Program, state: ActiveSetState) -> tuple[Array, Array]:
    """The minimum with the members as equalities, and any other multiplier as it is."""
    working, proximal = state.working, state.metric.proximal

    def gradient(x: Array, dual: Array) -> Array:
        smooth = problem.hessian_product(x) + problem.q + proximal * (x - state.centre)
        return matvec(working.basis, smooth + problem.transpose(dual))

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, dual = carry
        if not dual.size:
            return x - vecmat(gradient(x, dual), working.basis), dual
        residual = working.gather(problem.row_residual(x))
        x -= vecmat(jnp.where(working.occupied, residual, gradient(x, dual)), working.basis)
        return x, dual - working.scatter(gradient(x, dual))

    return control.fori_loop(0, _ROUNDS, refine, state.point[:2])


active_set = ActiveSet
