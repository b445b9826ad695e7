"""The dual active-set method of Goldfarb and Idnani."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.engine.method import Method
from jaxopt_lite.linalg.dense.matrix import Dense
from jaxopt_lite.linalg.products import divide, dot, matvec, max_norm, norm, vecmat
from jaxopt_lite.linalg.tableau import smallest_pivot
from jaxopt_lite.linalg.working_set import WorkingSet, whitening
from jaxopt_lite.methods.convex.pivoting.tolerances import held, negligible, row_floor
from jaxopt_lite.problems.convex.data import Guess, Point
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.convex.scales import Scales, equilibrate

# A scaled P with an eigenvalue below eps to this power gets that much of a proximal term.
_PROXIMAL_EXPONENT = 0.4
# After this many steps with no change of the working set it is factorised afresh, and after this
# many more the solve has stalled.
_IDLE_REBUILD, _IDLE_STALL = 3, 50
# Updates wear a factorisation out, so it is rebuilt after n of them, but not more often than this.
_FEWEST_UPDATES = 50
# One Newton step solves the working set's problem, and a second takes out its rounding.
_ROUNDS = 2


class Metric(NamedTuple):
    """The Hessian G = P + diag(proximal) of the subproblems."""

    proximal: Array
    whitened: Array  # K with KGKᵀ = I
    lengths: Array  # of K's columns


class ActiveSetState(NamedTuple):
    point: Point
    centre: Array  # of the proximal term
    scales: Scales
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
        whitened = whitening(P + jnp.diag(proximal))
        return ActiveSetState(
            point=Point(x, dual, Point(jnp.zeros_like(x), jnp.zeros_like(dual))),
            centre=x,
            scales=scales,
            metric=Metric(proximal, whitened, jnp.sqrt(jnp.sum(whitened**2, axis=0))),
            working=WorkingSet.empty(whitened, dual.size),
            entering=jnp.int32(-1),
            age=jnp.int32(-1),
            idle=jnp.int32(0),
            status=first_status(),
        )

    def step(self, problem: Program, state: ActiveSetState) -> ActiveSetState:
        if problem.limits.size:
            worn = state.age >= max(problem.size, _FEWEST_UPDATES)
            rebuild = (state.age < 0) | worn | ((state.idle == _IDLE_REBUILD) & (state.age > 0))
            state = control.select(rebuild, state, _exchange(problem, state))
            state = control.when(rebuild, lambda old: _factorise(problem, old), state)
        else:
            state = state._replace(centre=state.point.x, idle=state.idle + 1)
        x, dual = _minimise(problem, state)
        assert state.point.ray is not None
        # A feasible point must be known before a direction of descent proves anything.
        drift = jnp.where(state.idle > 0, x - state.centre, 0)
        return state._replace(
            point=Point(x, dual, state.point.ray._replace(x=drift)),
            status=first_status((state.idle > _IDLE_REBUILD + _IDLE_STALL, Status.STALLED)),
        )


def _resolve(problem: Program, state: ActiveSetState, row: Array) -> tuple[Array, Array, Array]:
    """`WorkingSet.resolve` for a row of C, and whether it is independent of the members."""
    normal = problem.transpose((jnp.arange(problem.limits.size) == row).astype(problem.dtype))
    inside, outside = state.working.resolve(normal)
    size = dot(jnp.abs(normal), state.metric.lengths)
    return inside, outside, norm(outside) > smallest_pivot(normal) * size


def _factorise(problem: Program, state: ActiveSetState) -> ActiveSetState:
    """Build the working set from nothing: the equalities, then rows by falling multiplier."""
    dual, index = state.point.dual, jnp.arange(problem.limits.size)
    wishes = held(problem, state.scales, dual)
    kept = jnp.where(state.working.slots >= 0, 1 + wishes, 0)
    wishes = jnp.where(problem.cone.is_zero, jnp.inf, jnp.where(state.age < 0, wishes, kept))

    def admit(carry: tuple[WorkingSet, Array]) -> tuple[WorkingSet, Array]:
        working, wishes = carry
        row = jnp.argmax(wishes).astype(jnp.int32)
        inside, outside, independent = _resolve(problem, state._replace(working=working), row)
        working = control.select(independent, working.add(row, inside, outside), working)
        return working, jnp.where(index == row, 0, wishes)

    first = WorkingSet.empty(state.metric.whitened, index.size), wishes
    working, _ = control.while_loop(lambda c: jnp.max(c[1]) > 0, admit, first, bound=index.size)
    dual = jnp.where((working.slots >= 0) | (index == state.entering), dual, 0)
    point = state.point._replace(dual=dual)
    return state._replace(point=point, working=working, age=jnp.zeros_like(state.age))


def _most_violated(problem: Program, state: ActiveSetState, excess: Array) -> Array:
    """The row outside the working set to work on, or −1 if all hold."""
    sizes = jnp.abs(state.point.x)
    terms = problem.extend(problem.rows.magnitudes().matvec(sizes), sizes, sizes)
    violation = jnp.where(problem.cone.is_zero, jnp.abs(excess), excess)
    matters = violation > negligible(problem) * (terms + row_floor(problem))
    scores = jnp.where(matters & (state.working.slots < 0), violation * state.scales.rows, 0)
    worst = jnp.where(jnp.max(scores) > 0, jnp.argmax(scores).astype(jnp.int32), -1)
    return jnp.where(state.entering >= 0, state.entering, worst)


def _exchange(problem: Program, state: ActiveSetState) -> ActiveSetState:
    """Add or drop one row or, if neither is called for, move the proximal centre."""
    (x, dual, _), working, rows = state.point, state.working, state.scales.rows
    excess = problem.apply(x) - problem.finite_limits
    row = _most_violated(problem, state, excess)
    inside, outside, independent = _resolve(problem, state, row)
    sign = jnp.where(problem.cone.is_zero[row] & (excess[row] < 0), -1, 1).astype(x.dtype)
    unit = jnp.where(jnp.arange(dual.size) == row, sign, 0)

    # As the row's multiplier grows by t, those of the members fall by t·rates.
    may_leave, member_scale = working.members >= problem.cone.zeros, working.gather(rows)
    forces, rates = divide(working.gather(dual), member_scale), divide(sign * inside, member_scale)
    falls = may_leave & (rates > smallest_pivot(x) * max_norm(rates))
    times = jnp.where(falls, divide(jnp.maximum(forces, 0), rates), jnp.inf)
    full = jnp.where(independent, divide(sign * excess[row], dot(outside, outside)), jnp.inf)

    # A multiplier is negative only after a warm start or a new centre, and then it leaves first.
    signed = jnp.where(may_leave, forces, 0)
    least = jnp.minimum(
        max_norm(forces), divide(jnp.minimum(1, problem.units.force), max_norm(rows))
    )
    repairs = jnp.min(signed) < -(negligible(problem) * least + problem.eps * max_norm(forces))
    advances = (row >= 0) & ~repairs
    blocked = advances & (jnp.min(times) < full)
    adds, drops = advances & ~blocked & independent, repairs | blocked

    slot = jnp.argmin(jnp.where(repairs, signed, times))
    leaving = working.basis[slot]
    dropped = working.drop(slot, problem.curve(leaving) + state.metric.proximal * leaving)
    added = working.add(row, inside, outside)
    dual += jnp.where(blocked, jnp.min(times), 0) * unit
    dual = jnp.where(drops & (working.slots == slot), 0, dual)
    changes = adds | drops
    return state._replace(
        point=Point(x, dual, Point(x, unit - working.spread(sign * inside))),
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
        smooth = problem.curve(x) + problem.q + proximal * (x - state.centre)
        return matvec(working.basis, smooth + problem.transpose(dual))

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, dual = carry
        if not dual.size:
            return x - vecmat(gradient(x, dual), working.basis), dual
        excess = working.gather(problem.apply(x) - problem.finite_limits)
        x -= vecmat(jnp.where(working.taken, excess, gradient(x, dual)), working.basis)
        return x, dual - working.spread(gradient(x, dual))

    return control.fori_loop(0, _ROUNDS, improve, state.point[:2])


active_set = ActiveSet
