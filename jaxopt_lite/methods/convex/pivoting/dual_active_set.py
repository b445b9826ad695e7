"""Goldfarb and Idnani's dual method for small strictly convex QPs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control, first_status
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import at, divide, matmul, matvec
from jaxopt_lite.linalg.dense import ldl
from jaxopt_lite.methods.convex.interior_point.method import ConicInteriorPoint, InteriorState
from jaxopt_lite.problems.convex.data import Guess, Point
from jaxopt_lite.problems.convex.form import Program

# Slacks and tableau entries within this many roundings of zero count as zero.
_ROUNDINGS = 64
# A row seldom enters twice, so beyond this many pivots for each, the method is cycling.
_PIVOTS_PER_ROW = 3


class DualState(NamedTuple):
    point: Point
    interior: tuple[Array, Array, Array, Array]  # the rest of the fallback's `InteriorState`
    status: Array
    guess: Guess
    stage: Array  # the steps so far


class _Pivot(NamedTuple):
    """The exchange of one basic variable, as T ← keep·T·keep − left·rightᵀ."""

    keep: Array  # zero at the pivot, and one elsewhere
    left: Array
    right: Array


class _Search(NamedTuple):
    tableau: Array  # a row for each nonbasic variable, and a last one for the basic values
    active: Array  # the basic variable here is the multiplier, and not the slack
    entering: Array  # the violated constraint whose multiplier is rising
    pivot: _Pivot  # the next; carried as vectors, so that the exchange is one plain pass
    pivots: Array
    going: Array


class DualActiveSet(Method):
    """Goldfarb and Idnani's dual method, with `interior_point` as its fallback.

    From the unconstrained minimum it makes the most violated constraint active, dropping any
    whose multiplier falls to zero on the way, until none is violated. All of that is its first
    step, and on a small, strictly convex QP it is several times faster than an interior point.

    If that point is not optimal to `tol`, because P is singular, the problem is infeasible or
    rounding has spoilt the pivots, the later steps are those of `interior_point`.

    Examples:
        >>> solution = jl.solve_qp(jnp.eye(2), jnp.zeros(2), lb=1.0, method=jl.dual_active_set())
        >>> print(solution.x, solution.steps)
        [1. 1.] 1

    References:
        Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex
        quadratic programs", 1983.
    """

    name = "dual_active_set"
    when_too_large = "admm, with the matrices as sparse arrays or functions"
    solves = ("quadratic",)
    max_steps = ConicInteriorPoint.max_steps
    patience = ConicInteriorPoint.patience

    def largest_matrix(self, problem: Program) -> tuple[int, int]:
        return (problem.size + problem.cone.size,) * 2

    def start(self, problem: Program, guess: Guess) -> DualState:
        x, dual, _ = guess.point
        unset = jax.tree.map(jnp.zeros_like, (dual, x[0], x, dual))
        return DualState(Point(x, dual), unset, first_status(), guess, jnp.int32(0))

    def step(self, problem: Program, state: DualState) -> DualState:
        def pivot(point: Point) -> Point:
            found = _solve(problem)
            finite = jnp.isfinite(jnp.sum(found.x) + jnp.sum(found.dual))
            return control.select(finite, found, point)

        def follow_path(interior: InteriorState) -> InteriorState:
            method = ConicInteriorPoint()
            first = state.stage == 1
            interior = control.when(first, lambda _: method.start(problem, state.guess), interior)
            return method.step(problem, interior)

        point = control.when(state.stage == 0, pivot, state.point)
        interior = InteriorState(point, *state.interior, state.status)
        new = control.when(state.stage > 0, follow_path, interior)
        return DualState(new.point, new[1:5], new.status, state.guess, state.stage + 1)


def _solve(problem: Program) -> Point:
    """Eliminate x and the multipliers of equalities, which leaves slacks s = w + My to pivot on."""
    n, units = problem.size, problem.units
    identity = jnp.eye(n, dtype=problem.dtype)
    C = problem.extend(problem.rows.dense(), -identity, identity)
    # With rows of size one and P of size one, every entry is compared with the same rounding.
    C, d = C * (1 / units.rows)[:, None] * units.sizes, problem.finite_rhs / units.rows
    weights = units.sizes / units.curvature
    P, q = problem.hessian().scaled(weights, units.sizes).dense(), weights * problem.q
    zeros, free = problem.cone.zeros, n + problem.cone.zeros
    blank = jnp.zeros((zeros, len(C)), C.dtype)
    upper, pivots = ldl.eliminate(
        jnp.block([[P, C.T, q[:, None]], [C[:zeros], blank, -d[:zeros, None]]])
    )

    coupling, y = upper[:, free:], d[zeros:]
    if y.size:
        tableau = matmul(coupling.T * pivots, coupling[:, :-1])
        tiny = _ROUNDINGS * problem.eps
        slack_tiny = tiny * jnp.minimum(problem.length_at(), 1)
        y = _solve_lcp(tableau.at[-1].add(y), problem.present[zeros:], tiny, slack_tiny)
    rest = ldl.substitute_back(upper[:, :free].T, -matvec(coupling, jnp.append(y, 1)))
    dual = jnp.concatenate([rest[n:], y]) * units.curvature / units.rows
    return Point(units.sizes * rest[:n], dual)


def _solve_lcp(tableau: Array, present: Array, tiny: float, slack_tiny: Array) -> Array:
    """The y ≥ 0 with s = w + My ≥ 0 and sᵀy = 0, from M above w, by principal pivots."""
    index = jnp.arange(present.size)
    limit = _PIVOTS_PER_ROW * present.size

    def choose(tableau: Array, active: Array, entering: Array, pivots: Array) -> _Search:
        values = tableau[-1]
        slacks = jnp.where(present & ~active, values, 0)
        entering = jnp.where(at(active, entering), jnp.argmin(slacks), entering)
        slopes = at(tableau, entering)
        # The ratio test: the entering multiplier rises until another, or its own slack, is zero.
        blocking = jnp.where(index == entering, slopes > tiny, active & (slopes < -tiny))
        k = jnp.argmin(jnp.where(blocking, -divide(values, slopes), jnp.inf))
        going = (at(slacks, entering) < -slack_tiny) & at(blocking, k) & (pivots < limit)
        return _Search(tableau, active, entering, _pivot(tableau, k), pivots, going)

    def exchange(search: _Search) -> _Search:
        keep, left, right = search.pivot
        tableau = keep[:, None] * search.tableau * keep[:-1] - left[:, None] * right
        return choose(tableau, search.active ^ (keep[:-1] == 0), search.entering, search.pivots + 1)

    worst = jnp.argmin(jnp.where(present, tableau[-1], 0))
    first = choose(tableau, index < 0, worst, index[0])
    end = control.while_loop(lambda search: search.going, exchange, first, bound=limit)
    return jnp.where(end.active, end.tableau[-1], 0)


def _pivot(tableau: Array, k: Array) -> _Pivot:
    row, column = at(tableau, k), at(tableau, k, 1)
    here = jnp.arange(column.size) == k
    right = jnp.where(here[:-1], 1, row) * divide(1, at(row, k))
    return _Pivot(1 - here.astype(row.dtype), jnp.where(here, -1, column), right)


dual_active_set = DualActiveSet
