"""The two-phase primal simplex method with bounded variables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Status, control, first_status, require_choice, static
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import divide, matvec, max_norm, vecmat
from jaxopt_lite.linalg.tableau import Tableau, smallest_pivot
from jaxopt_lite.methods.convex.pivoting.scaled_form import ScaledLP, first_basis, over_variables
from jaxopt_lite.methods.convex.pivoting.tolerances import negligible, row_floor
from jaxopt_lite.problems.convex.data import Guess, Point
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.convex.scales import equilibrate


class Vertex(NamedTuple):
    values: Array
    margin: Array  # the feasibility tolerance of each value
    violation: Array  # +1 above the upper bound, −1 below the lower: the cost of the first phase
    reduced: Array  # the reduced cost, in the current phase
    eligible: Array  # marks the variables that may enter


class SimplexState(NamedTuple):
    point: Point
    scaled: ScaledLP
    tableau: Tableau
    vertex: Vertex
    fresh: Array  # the tableau has had no pivot since it was built
    degenerate: Array  # pivots in a row that did not move
    status: Array


class Simplex(Method):
    """The simplex method for dense linear programs. It ends at a vertex, if there is one.

    The first phase minimises the sum of the violations, and the second the cost. A step moves
    along one edge, with Harris's ratio test, and costs O(mn). After a long run of steps that do
    not move, Bland's rule takes over until one does, so the method cannot cycle. A warm start
    begins at the basis that the earlier point and multipliers suggest.

    Attributes:
        pricing: Which edge to take: `"steepest_edge"` (the fastest fall per unit of length),
            `"dantzig"` (the largest reduced cost) or `"bland"` (the first that falls).

    Examples:
        >>> solution = jl.solve_lp([2.0, -1.0], G=[[1.0, 1.0]], h=[1.0], lb=0.0, method="simplex")
        >>> print(solution.x.round(3), solution.multipliers.ineq.round(3))
        [0. 1.] [1.]

    References:
        Dantzig, *Linear Programming and Extensions*, 1963. Harris, "Pivot selection methods of the
        Devex LP code", 1973. Bland, "New finite pivoting rules for the simplex method", 1977.
    """

    name = "simplex"
    solves = ("linear",)
    # The residual need not fall before the last vertex, so the method reports its own stalls.
    max_steps = patience = 20_000

    pricing: str = static(default="steepest_edge")

    def __post_init__(self) -> None:
        require_choice(self.pricing, "pricing", ("steepest_edge", "dantzig", "bland"))

    def start(self, problem: Program, guess: Guess) -> SimplexState:
        scales = equilibrate(problem)
        scaled = ScaledLP.of(problem, scales)
        values, priority = first_basis(problem, scales, scaled, guess)
        tableau = Tableau.of(scaled.matrix, priority)
        vertex = _basic_solution(problem, scaled, tableau, values)
        point = _current_point(problem, scaled, vertex, jnp.zeros_like(values))
        return SimplexState(
            point, scaled, tableau, vertex, jnp.bool(True), jnp.int32(0), first_status()
        )

    def step(self, problem: Program, state: SimplexState) -> SimplexState:
        scaled, tableau, vertex = state.scaled, state.tableau, state.vertex
        index = jnp.arange(vertex.values.size)
        bland = (state.degenerate > index.size) | (self.pricing == "bland")
        entering = jnp.argmax(jnp.where(vertex.eligible, self._price(state, bland), -1))
        column, sign = tableau.place[entering], -jnp.sign(vertex.reduced[entering])
        edge = tableau.complete(scaled.matrix, jnp.where(index == entering, sign, 0))
        leaving, bound, moves = _ratio_test(scaled, vertex, edge, entering, bland)

        # The tableau is built afresh before it ends the solve, and before a doubtful pivot.
        stuck = ~jnp.any(vertex.eligible) | jnp.isinf(bound)
        drift = max_norm(edge[tableau.basic] - sign * tableau.entries[:, column])
        doubtful = drift > problem.eps**0.5 * jnp.abs(edge[leaving])
        rebuild = (stuck | doubtful) & ~state.fresh
        advances = ~stuck & ~rebuild

        pivoted = tableau.pivot(tableau.place[leaving] - problem.size, column)
        tableau = control.select(advances & (leaving != entering), pivoted, tableau)
        tableau = control.when(
            rebuild, lambda old: Tableau.of(scaled.matrix, old.is_basic.astype(jnp.int32)), tableau
        )
        values = jnp.where(advances & (index == leaving), bound, vertex.values)
        new = _basic_solution(problem, scaled, tableau, values)
        unbounded = stuck & jnp.any(vertex.eligible) & ~jnp.any(vertex.violation)
        return state._replace(
            point=_current_point(problem, scaled, new, jnp.where(unbounded, edge, 0)),
            tableau=tableau,
            vertex=new,
            fresh=rebuild,
            degenerate=jnp.where(advances & moves, 0, state.degenerate + 1),
            status=first_status((stuck & state.fresh, Status.STALLED)),
        )

    def _price(self, state: SimplexState, bland: Array) -> Array:
        """A score for each variable. The highest enters; among equals, the first."""
        tableau, scores = state.tableau, jnp.abs(state.vertex.reduced)
        if self.pricing == "steepest_edge":
            ones = jnp.ones_like(tableau.entries[:, 0])
            scores /= tableau.join(jnp.sqrt(1 + vecmat(ones, tableau.entries**2)), ones)
        return jnp.where(bland, 1, scores)


def _basic_solution(problem: Program, scaled: ScaledLP, tableau: Tableau, values: Array) -> Vertex:
    """The basic solution whose nonbasic variables are at the bounds nearest to `values`."""
    matrix, _, lower, upper, scale = scaled
    nearest = jnp.where(values - lower <= upper - values, lower, upper)
    values = jnp.where(tableau.is_basic | jnp.isinf(nearest), values, nearest)
    values = tableau.complete(matrix, values)

    # A margin is negligible beside its own terms, plus the rounding from the tableau.
    sizes, entries = jnp.abs(values[: problem.size]), jnp.abs(tableau.entries)
    terms = jnp.concatenate([sizes, matvec(jnp.abs(matrix), sizes)])
    propagated = tableau.join(jnp.zeros_like(sizes), matvec(entries, terms[tableau.nonbasic]))
    least = jnp.minimum(1, problem.units.sizes * problem.length_at())
    floor = scale * over_variables(problem, least, row_floor(problem), 1)
    margin = negligible(problem) * (terms + floor) + problem.eps * propagated
    violation = (values > upper + margin).astype(values.dtype) - (values < lower - margin)

    feasible = ~jnp.any(violation)
    cost = jnp.where(feasible, scaled.cost, violation)
    reduced = tableau.reduce(matrix, cost)
    prices = jnp.abs(cost - reduced)[problem.size :]
    terms = jnp.abs(cost) + jnp.concatenate([vecmat(prices, jnp.abs(matrix)), prices])
    propagated = tableau.join(vecmat(terms[tableau.basic], entries), jnp.zeros_like(prices))
    gradient = jnp.minimum(1, problem.units.gradient)
    floor = jnp.where(feasible, jnp.minimum(gradient / scale, max_norm(cost)), 1)
    nonzero = jnp.abs(reduced) > negligible(problem) * (terms + floor) + problem.eps * propagated
    eligible = nonzero & jnp.where(reduced < 0, values < upper, values > lower)
    return Vertex(values, margin, violation, reduced, eligible)


def _ratio_test(
    scaled: ScaledLP, vertex: Vertex, edge: Array, entering: Array, bland: Array
) -> tuple[Array, Array, Array]:
    """The variable that ends the edge, the bound that it meets, and whether the point moves.

    The bound is infinite if the edge has no end. It may be the entering variable's other bound.
    """
    rising, rate = edge > 0, jnp.abs(edge)
    ahead = jnp.where(rising, scaled.upper, scaled.lower)
    behind = jnp.where(rising, scaled.lower, scaled.upper)
    # A variable outside its bounds stops where it comes back, and never if it moves away.
    bounds = jnp.where(vertex.violation * edge < 0, behind, ahead)
    counts = (rate > smallest_pivot(edge)) & (rate > jnp.finfo(edge.dtype).eps * max_norm(edge))
    bounds = jnp.where(counts & (vertex.violation * edge <= 0), bounds, jnp.inf)
    distance = jnp.where(jnp.isinf(bounds), jnp.inf, jnp.sign(edge) * (bounds - vertex.values))
    # Harris: of those that block within half their margins, take the largest pivot.
    max_step = jnp.min(divide(jnp.maximum(distance + vertex.margin / 2, 0), rate, jnp.inf))
    blocks = jnp.isfinite(distance) & (divide(distance, rate) <= max_step)
    leaving = jnp.argmax(jnp.where(blocks, jnp.where(bland, 1, rate), -1))
    leaving = jnp.where(blocks[entering], entering, leaving)
    return leaving, bounds[leaving], distance[leaving] > vertex.margin[leaving]


def _current_point(problem: Program, scaled: ScaledLP, vertex: Vertex, edge: Array) -> Point:
    """The point in the user's units. The first phase's multipliers are Farkas's certificate."""
    n, values = problem.size, vertex.values
    y = (vertex.violation - vertex.reduced) * scaled.scale
    at_lower, at_upper = values[:n] <= scaled.lower[:n], values[:n] >= scaled.upper[:n]
    lower = jnp.where(at_lower, jnp.maximum(-y[:n], 0), 0)
    dual = problem.extend(y[n:-1], lower, jnp.where(at_upper, jnp.maximum(y[:n], 0), 0))
    lb, ub = problem.bounds()
    x = values[:n] / scaled.scale[:n]
    # Scaling rounds, but a variable on its bound should be there exactly.
    x = jnp.where(
        values[:n] == scaled.lower[:n], lb, jnp.where(values[:n] == scaled.upper[:n], ub, x)
    )
    feasible = ~jnp.any(vertex.violation)
    ray = Point(edge[:n] / scaled.scale[:n], jnp.where(feasible, 0, dual))
    return Point(x, jnp.where(feasible, dual, 0), ray)


simplex = Simplex
