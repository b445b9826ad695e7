"""Seidel's randomised incremental method."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.core import Status, control, first_status, is_concrete
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import Dense, matvec, norm, vecmat
from jaxopt_lite.methods.convex.pivoting.flats import Flat, Geometry
from jaxopt_lite.methods.convex.pivoting.tolerances import active_multipliers
from jaxopt_lite.problems.convex.data import Guess, Point
from jaxopt_lite.problems.convex.form import Matrix, Program
from jaxopt_lite.problems.convex.scales import equilibrate

# Rows are tested this many at a time.
_BLOCK = 64
# A step gives up after this many passes' worth of blocks, and the next goes on from there. So
# `max_steps` bounds the work even where there are too many variables.
_PASSES = 1000
# One Newton step in the user's units finds the multipliers, and a second takes out its rounding.
_ROUNDS = 2
# A run that ends short of the tolerance is repeated this often.
_RETRIES = 2


class Search(NamedTuple):
    flat: Flat
    cursor: Array  # the rows before this place hold
    farkas: Array  # Farkas multipliers for the stack and the row at the cursor; else zeros

    @classmethod
    def begin(cls, problem: Program) -> Self:
        """The whole space, with no row on the stack."""
        blank = jnp.zeros((problem.size, problem.size), problem.dtype)
        flat = Flat(jnp.full(problem.size, -1, jnp.int32), blank, blank, blank[0])
        return cls(flat, jnp.int32(0), jnp.zeros(problem.size + 1, problem.dtype))


class SeidelState(NamedTuple):
    point: Point
    geometry: Geometry
    order: Array  # the row at each place
    search: Search
    newest: Array  # the place of the row that is being inserted
    retries: Array  # runs begun afresh, in another order
    status: Array


class Seidel(Method):
    """Seidel's method for LPs and strictly convex QPs with few variables and many constraints.

    Constraints arrive in random order. If the optimum so far violates one, the new optimum lies
    on its boundary, and is found by the same method with one dimension fewer. The expected work
    is O(n!·m), so it suits up to about six variables. A step inserts one violated constraint,
    which then moves to the front of the order; a warm start puts the rows with multipliers there.

    No bounding box is needed, and of an LP's solutions it finds the one of least scaled norm.

    Attributes:
        key: The random key for the order of the constraints. By default the order is one fixed
            shuffle.

    Examples:
        >>> angles = jnp.linspace(0, 2 * jnp.pi, 401)
        >>> G = jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
        >>> print(jl.solve_lp([3.0, 4.0], G, jnp.ones(401), method="seidel").x.round(1))
        [-0.6 -0.8]

    References:
        Seidel, "Small-dimensional linear programming and convex hulls made easy", 1991. Welzl,
        "Smallest enclosing disks (balls and ellipsoids)", 1991.
    """

    name = "seidel"
    when_too_large = "admm, with the matrices as sparse arrays or functions"
    solves = ("linear", "quadratic")
    # The residual need not fall before the last step, so the method reports its own stalls.
    max_steps = patience = 2000

    key: Array | None = None

    def specialise(self, problem: Program) -> Self:
        P = problem.P
        if P is not None and is_concrete(P) and np.isfinite(P.dense()).all():
            try:
                np.linalg.cholesky(_less_rounding(np.asarray(P.dense())))
            except np.linalg.LinAlgError:
                raise ValueError(
                    "P is singular, but seidel needs a positive definite P. Use solve_lp if P is "
                    "zero, and otherwise method='active_set' or 'interior_point'."
                ) from None
        return self

    def _shuffle(self, count: int) -> Array | np.ndarray:
        if self.key is None:  # A constant saves compiling a sort.
            return np.random.default_rng(0).permutation(count)
        return jax.random.permutation(self.key, count)

    def start(self, problem: Program, guess: Guess) -> SeidelState:
        geometry, zeros = Geometry.of(problem), problem.cone.zeros
        shuffled = zeros + self._shuffle(len(geometry.rhs) - zeros)
        order = jnp.concatenate([np.arange(zeros), shuffled], dtype=jnp.int32)
        if guess.has_dual:
            active = active_multipliers(problem, equilibrate(problem), guess.point.dual) > 0
            order = order[jnp.argsort(~jnp.append(active, False)[order], stable=True)]
        search, none = Search.begin(problem), jnp.int32(-1)
        state = SeidelState(guess.point, geometry, order, search, none, none + 1, first_status())
        state = _next_row(problem, state)
        if problem.P is not None:
            singular = ~Dense(_less_rounding(problem.P.dense())).is_positive_definite()
            state = state._replace(status=jnp.where(singular, int(Status.INVALID), state.status))
        return state

    def step(self, problem: Program, state: SeidelState) -> SeidelState:
        limit = _PASSES + state.order.size // _BLOCK * problem.size

        def going(carry: tuple[Search, Array]) -> Array:
            search, rounds = carry
            return (search.cursor <= state.newest) & ~jnp.any(search.farkas) & (rounds < limit)

        search, _ = control.while_loop(
            going, lambda c: (_scan(problem, state, c[0]), c[1] + 1), (state.search, jnp.int32(0))
        )
        return _next_row(problem, state._replace(search=search))


def _less_rounding(P: Matrix) -> Matrix:
    """P less the rounding of its diagonal, which a singular P does not survive."""
    return P * (1 - 2 * len(P) * np.finfo(P.dtype).eps * np.eye(len(P), dtype=P.dtype))


def _rounding(problem: Program) -> float:
    """The relative error of a point on a flat. float64 has digits to spare for a wide margin."""
    return (1024 if problem.is_double else 8) * problem.eps


def _first_violated(
    problem: Program, state: SeidelState, flat: Flat, places: Array, allowed: Array
) -> tuple[Array, Array]:
    """The first of the `allowed` places whose row the flat's optimum violates, if there is one."""
    geometry, rows = state.geometry, state.order[places]
    normals, rhs = geometry.normals[rows], geometry.rhs[rows]
    # A row that only seems violated would get a multiplier of any sign. A second run takes that
    # risk, since the margin for an ill-conditioned stack may be what hid a row from the first.
    rounding = _rounding(problem) + jnp.where(
        state.retries > 0, 0, problem.eps * norm(flat.transform.ravel())
    )
    nearest, recession = geometry.optimum(flat)
    residual, rate = matvec(normals, nearest) - rhs, matvec(normals, recession)
    residual, rate = (jnp.where(rows < problem.cone.zeros, jnp.abs(v), v) for v in (residual, rate))
    margin = rounding * norm(nearest) + problem.eps * norm(geometry.target) * (flat.places[-1] < 0)
    violated = jnp.where(jnp.abs(rate) > rounding, rate > 0, residual > margin)
    on_stack = jnp.any(places[:, None] == flat.places[None, :], axis=1)
    violated &= allowed & jnp.isfinite(rhs) & ~on_stack
    return places[jnp.argmax(violated)], jnp.any(violated)


def _scan(problem: Program, state: SeidelState, search: Search) -> Search:
    """Test a block of rows, and recurse on the boundary of the first that is violated."""
    places = search.cursor + jnp.arange(min(_BLOCK, state.order.size), dtype=jnp.int32)
    place, found = _first_violated(
        problem, state, search.flat, jnp.minimum(places, state.newest), places <= state.newest
    )
    # The calls for earlier rows have returned.
    flat, index = search.flat.popped(place), state.order[place]
    rhs = state.geometry.rhs[index]
    row = flat.reduce(state.geometry.normals[index], rhs)
    noise = _rounding(problem) * (1 + jnp.sum(jnp.abs(row.coefficients)))
    pushes = found & (norm(row.normal) > noise)
    # A row parallel to the flat either fails on all of it, or was violated only by rounding.
    sign = jnp.where(index < problem.cone.zeros, -jnp.sign(row.rhs), 1)
    fails = found & ~pushes & (-sign * row.rhs > noise * (norm(flat.offsets) + jnp.abs(rhs)))
    onward = jnp.where(found, jnp.where(fails, place, place + 1), places[-1] + 1)
    return Search(
        control.select(pushes, flat.pushed(place, row), search.flat),
        jnp.where(pushes, 0, onward),
        jnp.where(fails, sign * jnp.append(-row.coefficients, 1), 0),
    )


def _next_row(problem: Program, state: SeidelState) -> SeidelState:
    """Report the point and, if the newest row is in, move it to the front and find the next."""
    search, newest = state.search, state.newest
    places = jnp.arange(state.order.size, dtype=jnp.int32)
    place, found = _first_violated(problem, state, search.flat, places, places > newest)
    inserted = search.cursor > newest
    finished = inserted & ~found
    ended = finished | jnp.any(search.farkas)
    state = state._replace(
        point=_current_point(problem, state, finished),
        status=first_status((ended & (state.retries >= _RETRIES), Status.STALLED)),
    )
    source = jnp.where(places > newest, places, jnp.where(places > 0, places - 1, newest))
    # The stack's places go stale, but all lie before the next row, which pops them.
    moved = state._replace(
        order=state.order[source], search=search._replace(cursor=place), newest=place
    )
    # A solve goes on after the end only if rounding has spoilt the point, as when a degenerate
    # vertex puts nearly dependent rows on the stack. They are at the front, so a run in the
    # reverse order, or else from the middle, finds others.
    again = state._replace(
        order=jnp.where(
            state.retries == 0, state.order[::-1], jnp.roll(state.order, places.size // 2)
        ),
        search=Search.begin(problem),
        newest=jnp.int32(-1),
        retries=state.retries + 1,
    )
    return control.select(ended, again, control.select(inserted & found, moved, state))


def _current_point(problem: Program, state: SeidelState, finished: Array) -> Point:
    """The optimum on the flat, with its multipliers, refined in the user's own units."""
    geometry, (flat, cursor, farkas) = state.geometry, state.search
    K, index = geometry.K, jnp.arange(problem.rhs.size)
    rows = state.order[jnp.append(flat.places, jnp.minimum(cursor, index.size))]
    lengths, quadratic = geometry.lengths[rows], problem.P is not None

    def scatter(multipliers: Array) -> Array:
        count = multipliers.size
        chosen = index[:, None] == rows[None, :count]
        return jnp.sum(jnp.where(chosen, (multipliers / lengths[:count])[None, :], 0), axis=1)

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, dual = carry
        gradient = matvec(K, problem.dual_residual(x, dual))
        residual = jnp.append(problem.row_residual(x), 0)[rows] / lengths
        offsets = matvec(flat.transform, residual[:-1])
        move = vecmat(offsets, flat.basis) + quadratic * flat.project(gradient)
        dual_step = vecmat(quadratic * offsets - matvec(flat.basis, gradient), flat.transform)
        return x - vecmat(move, K), dual + scatter(dual_step)

    nearest, recession = geometry.optimum(flat)
    first = vecmat(nearest, K), jnp.zeros_like(problem.rhs)
    ray = Point(jnp.where(finished, vecmat(recession, K), 0), scatter(farkas))
    return Point(*control.fori_loop(0, _ROUNDS, refine, first), ray)


seidel = Seidel
