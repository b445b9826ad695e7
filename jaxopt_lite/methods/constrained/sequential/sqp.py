"""Sequential quadratic programming."""

from typing import Literal, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Status, control, first_status, require_choice, static
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import divide, dot, matvec, max_norm
from jaxopt_lite.linalg.modification import damped_bfgs
from jaxopt_lite.methods.constrained.sequential import infeasibility
from jaxopt_lite.methods.constrained.sequential.estimates import first_point
from jaxopt_lite.methods.constrained.sequential.quadratic_model import QPStep, solve_qp
from jaxopt_lite.methods.constrained.sequential.units import Units, kkt_error
from jaxopt_lite.problems.constrained.form import Constrained, Guess
from jaxopt_lite.problems.constrained.kkt import Point, sizes
from jaxopt_lite.tracing import has_second_derivatives

# Armijo's fraction of the predicted decrease.
_ARMIJO = 1e-4
# The weights of the merit function stay this far above the multipliers.
_WEIGHT_MARGIN = 1.5
# The first trial moves x by at most this many times its size.
_MAX_MOVE = 10.0
_MAX_TRIALS = 25
# The solve has stalled after this many steps with no gain in the merit or in the KKT error.
_STEP_PATIENCE = 10


class Search(NamedTuple):
    """Backtracking along the arc x + t·d + t²·correction."""

    qp: QPStep
    correction: Array
    remainder: Array  # c(x + d) − c(x) − Jd
    step_size: Array
    trials: Array
    correcting: Array  # the next trial needs its correction first


class SQPState(NamedTuple):
    point: Point
    units: Units
    hessian: Array | None  # the BFGS matrix
    fresh: Array  # it has had no update
    weights: Array  # of the merit function
    search: Search
    lowest_error: Array
    stalled_steps: Array
    certificates: Array  # of infeasibility
    perturbing: Array  # the next trial tests the last certificate

    @property
    def searching(self) -> Array:
        return self.search.trials > 0

    @property
    def status(self) -> Array:
        return first_status(
            (self.certificates >= infeasibility.CERTIFICATES_NEEDED, Status.INFEASIBLE),
            (self.stalled_steps >= _STEP_PATIENCE, Status.STALLED),
        )


class SQP(Method):
    """Line-search sequential quadratic programming, with dense matrices.

    Each step minimises ∇fᵀd + ½dᵀBd subject to the linearised constraints and the bounds, where B
    is the Hessian of the Lagrangian, made positive definite. If those constraints conflict, or
    need huge multipliers, the step is elastic: it pays for their l1 violation instead. The search
    lowers the merit function f + Σ wᵢ·(violation of cᵢ), and a second-order correction saves full
    steps along curved constraints.

    Attributes:
        hessian: `"exact"`, or `"bfgs"` for Powell's damped update, from first derivatives alone.
            A function that has no second derivative gets that by itself.

    Examples:
        >>> solution = jl.minimize(lambda x: x, 3.0, ineq=lambda x: x**2 - 4, method=jl.sqp())
        >>> print(solution.x.round(3), solution.multipliers.ineq.round(3))
        -2.0 0.25

    References:
        Powell, "A fast algorithm for nonlinearly constrained optimization calculations", 1978.
        Gill, Murray and Saunders, "SNOPT: an SQP algorithm for large-scale constrained
        optimization", 2005. Nocedal and Wright, *Numerical Optimization*, 2006, chapter 18.
    """

    name = "sqp"
    when_too_large = "augmented_lagrangian"
    solves = ("constrained",)
    max_steps = 1000
    # Optimality may rise for long while the merit falls, so the method finds its own stalls.
    patience = 300

    hessian: Literal["exact", "bfgs"] = static(default="exact")

    def __post_init__(self) -> None:
        require_choice(self.hessian, "hessian", ("exact", "bfgs"))

    def specialise(self, problem: Constrained) -> Self:
        if self.hessian == "exact" and not has_second_derivatives(problem):
            return self.replace(hessian="bfgs")
        return self

    def largest_matrix(self, problem: Constrained) -> tuple[int, int]:
        return max(problem.size, problem.constraint_count), problem.size + problem.constraint_count

    def start(self, problem: Constrained, guess: Guess) -> SQPState:
        _, point, units = first_point(problem, guess)
        x, y, scalar = (jnp.zeros_like(v) for v in (point.x, point.multipliers, point.value))
        no, zero = jnp.bool(False), jnp.int32(0)
        search = Search(QPStep(x, y, x, y, y, y, y, scalar), x, y, scalar, zero, no)
        hessian = _first_hessian(point, units) if self.hessian == "bfgs" else None
        error = kkt_error(problem, point, units)
        return SQPState(point, units, hessian, ~no, y, search, error, zero, zero, no)

    def resume(self, problem: Constrained, fresh: SQPState, previous: SQPState) -> SQPState:
        return fresh._replace(hessian=previous.hessian, fresh=previous.fresh)

    def step(self, problem: Constrained, state: SQPState) -> SQPState:
        needs_qp = ~state.searching | state.search.correcting
        state = control.when(needs_qp, lambda state: self._direction(problem, state), state)
        point, search, weights = state.point, state.search, state.weights
        qp, t = search.qp, search.step_size
        x = problem.box.clip(point.x + t * (qp.direction + t * search.correction))
        x = jnp.where(state.perturbing, problem.perturbed(point.x, infeasibility.PERTURBATION), x)
        x = jnp.where(jnp.isfinite(x), x, point.x)
        y = point.multipliers + t * (qp.multipliers - point.multipliers)
        new = problem.evaluate(x, y)

        def l1_term(constraints: Array) -> Array:
            return dot(weights, jnp.abs(problem.violation(constraints)))

        linearised, before = point.constraints + qp.change, l1_term(point.constraints)
        slope = jnp.minimum(dot(point.gradient, qp.direction) + l1_term(linearised) - before, 0)
        increase = new.value - point.value + l1_term(new.constraints) - before
        terms = dot(weights, qp.slopes) + max_norm(point.gradient * sizes(point.x))
        noise = 10 * problem.eps * (jnp.abs(point.value) + before + terms) + qp.error
        finite = jnp.isfinite(increase + jnp.sum(new.lagrangian_gradient))
        accepted = finite & (state.perturbing | (increase <= _ARMIJO * t * slope + noise))
        failed = ~accepted & (search.trials + 1 >= _MAX_TRIALS)

        # A full step that fails by the Maratos effect gets a second-order correction.
        curved = finite & (l1_term(new.constraints) > l1_term(linearised))
        correcting = ~accepted & (search.trials == 0) & (t == 1) & curved
        interpolated = divide(-t * slope, 2 * jnp.where(finite, increase - t * slope, 0))
        search = search._replace(
            remainder=jnp.where(correcting, new.constraints - linearised, 0),
            step_size=jnp.where(correcting, t, t * jnp.clip(interpolated, 0.1, 0.5)),
            trials=jnp.where(accepted | failed, 0, search.trials + 1),
            correcting=correcting,
        )

        new = control.select(accepted, new, point)
        if state.hessian is not None:
            old = point.lagrangian_gradient
            old = old + t * (qp.lagrangian_gradient - old)
            change = jnp.where(accepted, new.lagrangian_gradient - old, 0)
            state = _bfgs_update(state, new.x - point.x, change, failed)
        error = kkt_error(problem, new, state.units)
        lower = error < state.lowest_error
        improved = lower | accepted & (increase < -noise)
        slopes = jnp.maximum(qp.slopes, state.units.slopes)
        certified = accepted & ~state.perturbing & infeasibility.certifies(problem, new, slopes)
        return state._replace(
            point=new,
            search=search,
            lowest_error=jnp.where(lower, error, state.lowest_error),
            stalled_steps=jnp.where(improved, 0, state.stalled_steps + (accepted | failed)),
            certificates=state.certificates + certified,
            perturbing=certified,
        )

    def _direction(self, problem: Constrained, state: SQPState) -> SQPState:
        """Solve a QP: for a new direction, or again with the constraints' curvature allowed for."""
        point, search, hessian = state.point, state.search, state.hessian
        if hessian is None:
            hessian = problem.finite_hessian(point.x, point.multipliers).dense()
        found = solve_qp(problem, point, hessian, point.constraints + search.remainder, state.units)

        correction = found.direction - search.qp.direction
        size = sizes(point.x)
        is_small = max_norm(correction / size) < max_norm(search.qp.direction / size)
        corrected = search._replace(
            correction=jnp.where(is_small, correction, 0),
            step_size=jnp.where(is_small, search.step_size, search.step_size / 2),
        )
        step_size = 1 / jnp.maximum(max_norm(found.direction / size) / _MAX_MOVE, 1)
        new = search._replace(qp=found, correction=jnp.zeros_like(correction), step_size=step_size)
        needed = _WEIGHT_MARGIN * found.duals
        weights = jnp.minimum(jnp.maximum(needed, (state.weights + needed) / 2), found.penalty)
        search, weights = control.select(
            search.correcting, (corrected, state.weights), (new, weights)
        )
        return state._replace(search=search, weights=weights)


def _first_hessian(point: Point, units: Units) -> Array:
    return jnp.diag(units.objective / sizes(point.x) ** 2)


def _bfgs_update(state: SQPState, s: Array, y: Array, failed: Array) -> SQPState:
    """Powell's damped BFGS update for the step s, over which the Lagrangian's gradient gains y."""
    assert state.hessian is not None
    predicted = dot(s, matvec(state.hessian, s))
    # The first step shows the scale of the curvature better than the units did.
    scale = divide(dot(s, y), predicted)
    B = damped_bfgs(jnp.where(state.fresh & (scale > 0), scale, 1) * state.hessian, s, y)
    failed |= ~jnp.isfinite(jnp.sum(B))
    return state._replace(
        hessian=jnp.where(failed, _first_hessian(state.point, state.units), B),
        fresh=failed | state.fresh & (predicted == 0),
    )


sqp = SQP
