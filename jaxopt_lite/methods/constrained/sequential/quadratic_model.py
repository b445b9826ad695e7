"""The quadratic program that gives an SQP step: scaled, made convex, and elastic."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.engine.state import advance, begin, conclude
from jaxopt_lite.linalg import Dense, matmul, matvec, max_norm, or_one, vecmat
from jaxopt_lite.methods.constrained.sequential.units import Units, stationarity
from jaxopt_lite.methods.convex.interior_point.method import ConicInteriorPoint
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import Point, sizes
from jaxopt_lite.problems.convex import data
from jaxopt_lite.problems.convex.form import Program, assemble

# A violated constraint whose gradient vanishes is scaled as if this fraction of it were the slope.
_LEAST_SLOPE = 1e-2
# Curvature of at least this fraction of the KKT error keeps steps near the size of x. Since it
# vanishes with the error, convergence stays quadratic.
_LEAST_CURVATURE = 1e-2
# Limits further than this many times the size of x are brought in, to keep the QP well scaled.
_FAR = 1e3
# The elastic penalty starts at this multiple of the multipliers, and may rise by it twice.
_GROWTH, _PENALTY_ROUNDS = 10.0, 3
# A higher penalty must remove this fraction of the violation that is left, or it rises no more.
_REQUIRED_REDUCTION = 0.1
# The penalty is at most this many times the objective's slope, in float64 and in float32.
_MAX_IN_DOUBLE, _MAX_IN_SINGLE = 1e8, 1e4
# Rounds that add curvature across the active constraints, and all rounds.
_NORMAL_ROUNDS, _ROUNDS = 3, 40
# Shifts of the Hessian start at this fraction of its size, and grow by this factor.
_FIRST_SHIFT, _SHIFT_GROWTH = 1e-5, 4.0
_MAX_QP_STEPS = 50


class QPStep(NamedTuple):
    direction: Array  # d
    multipliers: Array  # the estimate at x + d
    lagrangian_gradient: Array  # ∇f + Jᵀ·multipliers, at x
    change: Array  # Jd
    duals: Array  # the magnitudes of the QP's own multipliers
    penalty: Array  # on each constraint's violation
    slopes: Array  # of the constraints, in the sense of `Units`
    error: Array  # in the QP's value


def solve_qp(
    problem: Constrained, point: Point, hessian: Array, constraints: Array, units: Units
) -> QPStep:
    """Minimise ∇fᵀd + ½dᵀBd + penalty·‖violation of (constraints + Jd)‖₁ within the bounds.

    B is `hessian` made positive definite. If the linearised constraints can be met with a
    penalty below its limit, d is the step of plain SQP.
    """
    size, jacobian = sizes(point.x), problem.jacobian(point.x).dense()
    slopes = jnp.max(jnp.abs(jacobian * size), axis=1)
    violation = jnp.abs(problem.violation(point.constraints))
    rows = or_one(jnp.maximum(slopes, _LEAST_SLOPE * violation))
    J, c, g = jacobian * size / rows[:, None], constraints / rows, point.gradient * size
    H, y = size[:, None] * hessian * size, point.multipliers * rows

    # The objective is divided by the likely size of the multipliers.
    distance = jnp.minimum(max_norm(violation / rows), 1)
    scale = jnp.maximum(jnp.maximum(max_norm(g), max_norm(y)), distance * max_norm(H))
    factor = _MAX_IN_DOUBLE if problem.is_double else _MAX_IN_SINGLE
    highest = factor * jnp.maximum(max_norm(g), units.objective)
    scale = jnp.where(scale > 0, scale, units.objective)
    scale = jnp.clip(scale, problem.eps * jnp.minimum(units.objective, 1), highest / _GROWTH)
    g, H, y = g / scale, H / scale, y / scale

    error = jnp.maximum(stationarity(problem, point.x, point.lagrangian_gradient) / scale, distance)
    active = ~problem.is_inequality | (y > jnp.abs(c))
    F = point.lagrangian_gradient
    at_bound = jnp.abs(F) * size**2 > problem.distance_to_bound(point) * scale
    normals = matmul(J.T * active, J) + jnp.diag(at_bound.astype(J.dtype))
    B, sigma = _convexify(H, normals, _LEAST_CURVATURE * jnp.minimum(error, 1), problem.eps)

    tol = jnp.clip(error**2, 10 * problem.eps, problem.default_tol / 10)
    box = problem.box.around(point.x)
    lower, upper = (jnp.clip(side, -_FAR * size, _FAR * size) / size for side in box)
    d, duals, penalty = _steer(problem, B, g, J, c, (lower, upper), highest / scale, tol)
    change = matvec(J, d)
    # The added curvature acts along the active constraints' normals, as their multipliers do.
    met = jnp.abs(duals) < penalty / 2
    y = duals + jnp.where(active & met, sigma * change, 0)
    # The QP leaves the multiplier of a row that reads 0 = 0 to chance.
    inactive = problem.is_inequality & (y < 0) | (slopes == 0) & (violation == 0)
    y = jnp.where(inactive, 0, y) * scale / rows
    return QPStep(
        size * d,
        y,
        point.gradient + vecmat(y, jacobian),
        rows * change,
        jnp.abs(duals) * scale / rows,
        penalty * scale / rows,
        slopes,
        tol * scale,
    )


def _convexify(H: Array, normals: Array, least: Array, eps: float) -> tuple[Array, Array]:
    """H + σ·normals + δI with curvature above `least`, and σ.

    While the active constraints stay active σ does not change the step, so it is tried first.
    Near a strict minimum it is enough.
    """
    size, identity = max_norm(H), jnp.eye(len(H), dtype=H.dtype)
    least = jnp.maximum(least, eps * size)

    def attempt(count: Array) -> tuple[Array, Array]:
        k = count.astype(H.dtype)
        # If σ alone fails, a large one would only slow the release of constraints.
        sigma = size * jnp.where(k > _NORMAL_ROUNDS, 1, jnp.minimum(k, 1) * 10 ** (k - 1))
        shift = jnp.maximum(2 * least, _FIRST_SHIFT * size * (k > _NORMAL_ROUNDS + 1))
        shifting = k > _NORMAL_ROUNDS
        shift *= jnp.where(shifting, _SHIFT_GROWTH ** jnp.maximum(k - _NORMAL_ROUNDS - 2, 0), 0)
        return H + sigma * normals + shift * identity, sigma

    def fails(count: Array) -> Array:
        return (count < _ROUNDS) & ~Dense(attempt(count)[0]).shifted(-least).is_positive_definite()

    return attempt(control.while_loop(fails, lambda count: count + 1, jnp.int32(0)))


class _Attempt(NamedTuple):
    direction: Array
    duals: Array
    penalty: Array
    violation: Array  # of the linearised constraints
    rounds: Array
    done: Array


def _steer(
    problem: Constrained,
    B: Array,
    g: Array,
    J: Array,
    c: Array,
    box: tuple[Array, Array],
    highest: Array,
    tol: Array,
) -> tuple[Array, Array, Array]:
    """The step, the multipliers and the penalty, which rises while that reduces the violation."""
    n, m, equalities = problem.size, problem.constraint_count, problem.eq_count
    # Elastic variables let every row exceed zero, and an equality also fall below it.
    slacks = jnp.concatenate([-jnp.eye(m, dtype=J.dtype), jnp.eye(m, equalities, dtype=J.dtype)], 1)
    extra = m + equalities
    A, G = jnp.split(jnp.concatenate([J, slacks], axis=1), [equalities])
    b, h = -c[:equalities], jnp.minimum(-c[equalities:], _FAR)
    lb, ub = jnp.pad(box[0], (0, extra)), jnp.pad(box[1], (0, extra), constant_values=jnp.inf)
    P = jnp.pad(B, (0, extra))

    def attempt(last: _Attempt) -> _Attempt:
        penalty = jnp.minimum(_GROWTH * last.penalty, highest)
        q = jnp.concatenate([g, jnp.full(extra, penalty)])
        program = assemble(Dense(P), q, Dense(G), h, Dense(A), b, lb, ub)
        x, multipliers = _solve_program(program, tol)
        d, duals = x[:n], jnp.concatenate(multipliers[:2])
        violation = jnp.sum(jnp.abs(problem.violation(c + matvec(J, d))))
        elastic = max_norm(duals) > (1 - _REQUIRED_REDUCTION) * penalty
        reduced = violation < (1 - _REQUIRED_REDUCTION) * last.violation
        again = elastic & reduced & (penalty < highest) & (last.rounds + 1 < _PENALTY_ROUNDS)
        return _Attempt(d, duals, penalty, violation, last.rounds + 1, ~again)

    one = jnp.ones_like(tol)
    start = _Attempt(g, c, one, jnp.full_like(tol, jnp.inf), jnp.int32(0), jnp.bool(False))
    end = control.while_loop(lambda last: ~last.done, attempt, start, bound=_PENALTY_ROUNDS)
    return end.direction, end.duals, end.penalty


def _solve_program(program: Program, tol: Array) -> tuple[Array, data.Parts]:
    """x and the multipliers by the interior-point method, with no checks and no derivative rule."""
    method, tol = ConicInteriorPoint(), jnp.asarray(tol, program.dtype)
    guess = data.Guess(data.Point(jnp.zeros_like(program.q), jnp.zeros_like(program.rhs)))
    state = control.while_loop(
        lambda state: state.running & (state.steps < _MAX_QP_STEPS),
        lambda state: advance(program, method, state),
        begin(program, method, guess, tol),
        bound=_MAX_QP_STEPS,
    )
    x, dual, _ = conclude(program, method, state).inner.point
    return x, program.split(dual)
