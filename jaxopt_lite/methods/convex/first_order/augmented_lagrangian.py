"""The proximal method of multipliers over symmetric cones, with semismooth Newton steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, control, require, require_positive
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import Map, divide, dot
from jaxopt_lite.methods.convex.first_order import penalised
from jaxopt_lite.problems.convex.data import Guess, Point
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.convex.scales import RuizScaling, equilibrate

# The first proximal weight: small beside the equilibrated data, yet it damps flat directions.
_FIRST_PROXIMAL = 1e-2
# A subproblem is solved when the Newton decrement is this share of its squared move
# (Rockafellar's criterion B).
_INNER_SHARE = 1e-3
# The line search ends when the slope has shrunk by this factor, or after this many trials.
_SLOPE_TOL, _MOST_TRIALS = 1e-3, 30


class MultiplierState(NamedTuple):
    point: Point
    centre: Point  # the x̄ and ȳ of the subproblem
    shifted: Array  # ȳ + ρ(Cx − d), updated by differences, since ρ magnifies its rounding
    scales: RuizScaling
    penalty: Array
    proximal: Array
    inner_steps: Array


class ConicAugmentedLagrangian(Method):
    """The augmented Lagrangian method for dense linear, quadratic and conic programs.

    For Cx + s = d with s in K, and Π the projection on the dual cone, it minimises

        ½xᵀPx + qᵀx + ‖Π(ȳ + ρ(Cx − d))‖²/2ρ + σ‖x − x̄‖²/2

    in equilibrated units, then moves x̄ to x and ȳ to that projection, raises ρ and lowers σ.
    A step is one semismooth Newton step on this function, with an exact line search.

    Attributes:
        penalty: The first ρ, in equilibrated units.
        growth: The factor by which ρ rises and σ falls after a subproblem.
        max_inner_steps: The most Newton steps for one subproblem.

    Examples:
        >>> A, b, cone = -jnp.eye(3, 2, k=-1), jnp.array([1.0, 0, 0]), jl.cones.second_order(3)
        >>> solution = jl.solve_conic(None, [3.0, 4.0], A, b, cone, method="augmented_lagrangian")
        >>> print(solution.x.round(2))
        [-0.6 -0.8]

    References:
        Rockafellar, "Augmented Lagrangians and applications of the proximal point algorithm in
        convex programming", 1976. Zhao, Sun and Toh, "A Newton-CG augmented Lagrangian method for
        semidefinite programming", 2010.
    """

    name = "augmented_lagrangian"
    when_too_large = "admm, with the matrices as sparse arrays or functions"
    solves = ("linear", "quadratic", "conic")
    max_steps = 2000
    patience = 200

    penalty: Scalar = 1.0
    growth: Scalar = 5.0
    max_inner_steps: int | Array = 50

    def __post_init__(self) -> None:
        require_positive(penalty=self.penalty, max_inner_steps=self.max_inner_steps)
        require(self.growth >= 1, f"growth is {self.growth}; it must be at least 1.")

    def start(self, problem: Program, guess: Guess) -> MultiplierState:
        centre = Point(jnp.asarray(guess.point.x), jnp.asarray(guess.point.dual))
        scales, penalty = equilibrate(problem), jnp.asarray(self.penalty, problem.dtype)
        return MultiplierState(
            point=centre._replace(ray=jax.tree.map(jnp.zeros_like, centre)),
            centre=centre,
            shifted=_shifted_dual(problem, centre, penalty * scales.penalties),
            scales=scales,
            penalty=penalty,
            proximal=jnp.asarray(_FIRST_PROXIMAL, problem.dtype),
            inner_steps=jnp.int32(0),
        )

    def step(self, problem: Program, state: MultiplierState) -> MultiplierState:
        x, centre, project = state.point.x, state.centre, problem.cone.project_dual
        weights = state.penalty * state.scales.penalties
        proximal = state.proximal * state.scales.proximal

        def gradient(x: Array, dual: Array) -> Array:
            smooth = problem.hessian_product(x) + problem.q + proximal * (x - centre.x)
            return smooth + problem.transpose(dual)

        dual, solve = _linearise(problem, state.shifted, proximal, weights)
        descent = -gradient(x, dual)
        direction = solve(descent)
        C_dx, decrement = problem.apply(direction), dot(descent, direction)
        curvature = dot(direction, problem.hessian_product(direction) + proximal * direction)

        def slope(size: Array) -> Array:
            dual_change = project(state.shifted + size * weights * C_dx) - dual
            return divide(size * curvature + dot(C_dx, dual_change) - decrement, decrement)

        size = _step_size(slope, decrement.dtype)
        x, shifted = x + size * direction, state.shifted + size * weights * C_dx
        dual = project(shifted)
        ray = Point(x - centre.x, dual - centre.dual)
        state = state._replace(
            point=Point(x, dual, ray), shifted=shifted, inner_steps=state.inner_steps + 1
        )

        residual = gradient(x, dual)
        move = dot(ray.x, proximal * ray.x) + dot(ray.dual, divide(ray.dual, weights))
        solved = dot(residual, solve(residual)) <= _INNER_SHARE * move
        ended = solved | (state.inner_steps >= self.max_inner_steps)
        return control.select(ended, self._next_subproblem(problem, state, solved), state)

    def _next_subproblem(
        self, problem: Program, state: MultiplierState, solved: Array
    ) -> MultiplierState:
        """A harder subproblem, or an easier one if Newton's method could not finish the last."""
        factor = jnp.where(solved, self.growth, 1 / self.growth)
        largest = 1 / penalised.least_weight(problem)
        if problem.cone.groups:
            # A curved projection rounds ρ times the slack into the multipliers.
            largest = min(largest, problem.default_tol / problem.eps / 8)
        penalty = jnp.clip(state.penalty * factor, self.penalty, jnp.maximum(largest, self.penalty))
        centre = Point(state.point.x, state.point.dual)
        return state._replace(
            centre=centre,
            shifted=_shifted_dual(problem, centre, penalty * state.scales.penalties),
            penalty=penalty,
            proximal=jnp.clip(state.proximal / factor, problem.eps**0.5, _FIRST_PROXIMAL),
            inner_steps=jnp.zeros_like(state.inner_steps),
        )


def _shifted_dual(problem: Program, point: Point, weights: Array) -> Array:
    return point.dual + weights * problem.row_residual(point.x)


def _linearise(
    problem: Program, shifted: Array, proximal: Array, weights: Array
) -> tuple[Array, Map]:
    """The projection of `shifted`, and a solver for a generalised Hessian there."""
    dual, jacobian = jax.linearize(problem.cone.project_dual, shifted)
    if not problem.cone.groups:
        return dual, penalised.factorised(problem, proximal, jacobian(weights))
    weighted_rows = problem.rows.scaled(weights, None).columnwise(jacobian)
    return dual, penalised.factorised(problem, proximal, weights, weighted_rows)


class _Search(NamedTuple):
    size: Array
    low: Array
    high: Array
    trials: Array  # the limit, once `size` is accepted


def _step_size(slope: Map, dtype: jnp.dtype) -> Array:
    """The zero in (0, 1] of a rising slope that starts at −1, by Newton's method in a bracket."""

    def refine(search: _Search) -> _Search:
        size, low, high, trials = search
        value, derivative = jax.jvp(slope, (size,), (jnp.ones_like(size),))
        low, high = jnp.where(value < 0, size, low), jnp.where(value < 0, high, size)
        newton = size - divide(value, derivative)
        trial = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        going = (jnp.abs(value) > _SLOPE_TOL) & (low < high)
        trials = jnp.where(going, trials + 1, _MOST_TRIALS)
        return _Search(jnp.where(going, trial, size), low, high, trials)

    one = jnp.ones((), dtype)
    first = _Search(one, jnp.zeros_like(one), one, jnp.int32(0))
    return control.while_loop(
        lambda search: search.trials < _MOST_TRIALS, refine, first, bound=_MOST_TRIALS
    ).size
