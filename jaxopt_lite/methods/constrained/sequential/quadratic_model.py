"""The quadratic program that gives an SQP step: scaled, made convex, and elastic."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg.dense.matrix import Dense
from jaxopt_lite.linalg.products import matmul, matvec, max_norm, or_one, vecmat
from jaxopt_lite.methods.constrained.sequential.units import Units, imbalance
from jaxopt_lite.methods.convex.interior_point.subproblem import solve_dense_qp
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import Point, sizes

# A violated constraint whose gradient vanishes is scaled as if this share of it were the slope.
_LEAST_SLOPE = 1e-2
# Curvature of at least this share of the KKT error keeps steps near the size of x. Since it
# vanishes with the error, convergence stays quadratic.
_LEAST_CURVATURE = 1e-2
# Limits further than this many times the size of x are brought in, to keep the QP well scaled.
_FAR = 1e3
# The price of violation starts at this multiple of the multipliers, and may rise by it twice.
_PRICE_FACTOR, _PRICE_ROUNDS = 10.0, 3
# A higher price must remove this share of the violation that is left, or it rises no more.
_WORTHWHILE = 0.1
# The price is at most this many times the objective's slope, in float64 and in float32.
_HIGHEST_IN_DOUBLE, _HIGHEST_IN_SINGLE = 1e8, 1e4
# Rounds that add curvature across the active constraints, and all rounds.
_NORMAL_ROUNDS, _ROUNDS = 3, 40
# Shifts of the Hessian start at this share of its size, and grow by this factor.
_FIRST_SHIFT, _SHIFT_GROWTH = 1e-5, 4.0


class Proposal(NamedTuple):
    direction: Array  # d
    multipliers: Array  # the estimate at x + d
    force: Array  # ∇f + Jᵀ·multipliers, at x
    change: Array  # Jd
    duals: Array  # the magnitudes of the QP's own multipliers
    price: Array  # of each constraint's violation
    slopes: Array  # of the constraints, in the sense of `Units`
    error: Array  # in the QP's value


def propose(
    problem: Constrained, point: Point, hessian: Array, constraints: Array, units: Units
) -> Proposal:
    """Minimise ∇fᵀd + ½dᵀBd + price·‖violation of (constraints + Jd)‖₁ within the bounds.

    B is `hessian` made positive definite. If the linearised constraints can be met at a price
    within reach, d is the step of plain SQP.
    """
    size, jacobian = sizes(point.x), problem.jacobian(point.x).dense()
    slopes = jnp.max(jnp.abs(jacobian * size), axis=1)
    missed = jnp.abs(problem.violation(point.constraints))
    rows = or_one(jnp.maximum(slopes, _LEAST_SLOPE * missed))
    J, c, g = jacobian * size / rows[:, None], constraints / rows, point.gradient * size
    H, y = size[:, None] * hessian * size, point.multipliers * rows

    # The objective is divided by the likely size of the multipliers.
    distance = jnp.minimum(max_norm(missed / rows), 1)
    scale = jnp.maximum(jnp.maximum(max_norm(g), max_norm(y)), distance * max_norm(H))
    factor = _HIGHEST_IN_DOUBLE if problem.is_double else _HIGHEST_IN_SINGLE
    highest = factor * jnp.maximum(max_norm(g), units.objective)
    scale = jnp.where(scale > 0, scale, units.objective)
    scale = jnp.clip(scale, problem.eps * jnp.minimum(units.objective, 1), highest / _PRICE_FACTOR)
    g, H, y = g / scale, H / scale, y / scale

    error = jnp.maximum(imbalance(problem, point.x, point.force) / scale, distance)
    active = ~problem.is_inequality | (y > jnp.abs(c))
    held = jnp.abs(point.force) * size**2 > problem.room(point) * scale
    normals = matmul(J.T * active, J) + jnp.diag(held.astype(J.dtype))
    B, stiffness = _convexify(H, normals, _LEAST_CURVATURE * jnp.minimum(error, 1), problem.eps)

    tol = jnp.clip(error**2, 10 * problem.eps, problem.default_tol / 10)
    box = problem.box.around(point.x)
    lower, upper = (jnp.clip(side, -_FAR * size, _FAR * size) / size for side in box)
    d, duals, price = _steer(problem, B, g, J, c, (lower, upper), highest / scale, tol)
    change = matvec(J, d)
    # The added curvature pushes across the active constraints, as their multipliers do.
    met = jnp.abs(duals) < price / 2
    y = duals + jnp.where(active & met, stiffness * change, 0)
    # The QP leaves the multiplier of a row that reads 0 = 0 to chance.
    idle = problem.is_inequality & (y < 0) | (slopes == 0) & (missed == 0)
    y = jnp.where(idle, 0, y) * scale / rows
    return Proposal(
        size * d,
        y,
        point.gradient + vecmat(y, jacobian),
        rows * change,
        jnp.abs(duals) * scale / rows,
        price * scale / rows,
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
        stiffness = size * jnp.where(k > _NORMAL_ROUNDS, 1, jnp.minimum(k, 1) * 10 ** (k - 1))
        shift = jnp.maximum(2 * least, _FIRST_SHIFT * size * (k > _NORMAL_ROUNDS + 1))
        shift *= jnp.where(
            k > _NORMAL_ROUNDS, _SHIFT_GROWTH ** jnp.maximum(k - _NORMAL_ROUNDS - 2, 0), 0
        )
        return H + stiffness * normals + shift * identity, stiffness

    def fails(count: Array) -> Array:
        return (count < _ROUNDS) & ~Dense(attempt(count)[0]).shifted(-least).is_positive_definite()

    return attempt(control.while_loop(fails, lambda count: count + 1, jnp.int32(0)))


class _Attempt(NamedTuple):
    direction: Array
    duals: Array
    price: Array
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
    """The step, the multipliers and the price, which rises while that buys feasibility."""
    n, m, equalities = problem.size, problem.constraint_count, problem.eq_count
    # Every row may exceed zero at a price, and an equality may also fall short.
    slacks = jnp.concatenate([-jnp.eye(m, dtype=J.dtype), jnp.eye(m, equalities, dtype=J.dtype)], 1)
    extra = m + equalities
    A, G = jnp.split(jnp.concatenate([J, slacks], axis=1), [equalities])
    b, h = -c[:equalities], jnp.minimum(-c[equalities:], _FAR)
    lb, ub = jnp.pad(box[0], (0, extra)), jnp.pad(box[1], (0, extra), constant_values=jnp.inf)
    P = jnp.pad(B, (0, extra))

    def attempt(last: _Attempt) -> _Attempt:
        price = jnp.minimum(_PRICE_FACTOR * last.price, highest)
        q = jnp.concatenate([g, jnp.full(extra, price)])
        answer = solve_dense_qp(P, q, G, h, A, b, lb, ub, tol=tol)
        d, duals = answer.x[:n], jnp.concatenate(answer.multipliers[:2])
        violation = jnp.sum(jnp.abs(problem.violation(c + matvec(J, d))))
        elastic = max_norm(duals) > (1 - _WORTHWHILE) * price
        gained = violation < (1 - _WORTHWHILE) * last.violation
        again = elastic & gained & (price < highest) & (last.rounds + 1 < _PRICE_ROUNDS)
        return _Attempt(d, duals, price, violation, last.rounds + 1, ~again)

    one = jnp.ones_like(tol)
    start = _Attempt(g, c, one, jnp.full_like(tol, jnp.inf), jnp.int32(0), jnp.bool(False))
    end = control.while_loop(lambda last: ~last.done, attempt, start, bound=_PRICE_ROUNDS)
    return end.direction, end.duals, end.price
