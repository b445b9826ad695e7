"""The interior-point method's first iterate: scaling, multipliers, and the bound push."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Scalar
from jaxopt_lite.linalg import (
    Dense,
    Function,
    Iterations,
    Kind,
    Operator,
    divide,
    max_norm,
    root,
    stack,
)
from jaxopt_lite.methods.constrained.interior_point.scaled import Iterate, Scaled, Scaling
from jaxopt_lite.problems.bounds import Bounds
from jaxopt_lite.problems.constrained.form import Constrained, Guess
from jaxopt_lite.problems.constrained.kkt import FD_STEP, Point, is_finite, sizes
from jaxopt_lite.problems.lengths import natural_lengths, unit_for

# Functions are scaled until their slopes at the start lie in this range, by a limited factor.
_MIN_GRADIENT, _MAX_GRADIENT, _MAX_SCALING = 0.1, 100.0, 1e8
# A cold start keeps this far from its bounds, relative to their size and their separation.
_BOUND_PUSH = 1e-2
# Fitted multipliers beyond this come from nearly dependent constraints, and are dropped.
_MAX_MULTIPLIER = 1e3
# A warm start's barrier parameter is this fraction of its KKT error.
_WARM_FRACTION = 1e-5


class Start(NamedTuple):
    point: Point  # at the guess
    scaling: Scaling
    iterate: Iterate  # strictly inside, near the guess
    barrier: Array
    warm: Array  # the guess has multipliers, or is nearly optimal


def first_iterate(problem: Constrained, guess: Guess, barrier: Scalar) -> Start:
    """Where to begin, with a barrier parameter of at most `barrier`.

    The point stays at the guess so that one which is optimal already ends the solve at once.
    """
    x = guess.x
    if problem.bounds is not None:
        # A function such as x·log x may be undefined on its bounds.
        defined = is_finite(problem.evaluate(x, jnp.ones(problem.constraint_count, x.dtype)))
        x = jnp.where(defined | ~problem.valid(), x, _push_inside(problem.box, x))
    point, jacobian = problem.evaluate(x), problem.jacobian(x)
    scaling = _scaling(problem, point, jacobian)
    scaled, x = Scaled.of(problem, scaling), x / scaling.columns
    gradient = scaled.scale_gradient(point.gradient)
    constraints = scaling.constraints * point.constraints
    scaled_jacobian = jacobian.scaled(scaling.constraints, scaling.columns)

    if guess.multipliers is None:
        y = _fit_multipliers(scaled, x, gradient, constraints, scaled_jacobian)
    else:
        y = guess.multipliers * scaling.objective / scaling.constraints
    residual = gradient + scaled_jacobian.rmatvec(y)
    point = point._replace(
        multipliers=y * scaling.constraints / scaling.objective,
        lagrangian_gradient=residual / scaled.scale_gradient(jnp.ones_like(x)),
    )

    dual_errors = jnp.minimum(jnp.abs(residual), problem.distance_to_bound(point) / scaling.columns)
    error = jnp.maximum(
        max_norm(dual_errors),
        max_norm(jnp.where(problem.is_inequality, jnp.maximum(constraints, -y), constraints)),
    )
    warm = (error <= problem.default_tol**0.5) | (guess.multipliers is not None)
    barrier = jnp.where(warm, jnp.clip(_WARM_FRACTION * error, problem.eps, barrier), barrier)

    # A warm start is centred, d·z = μ, by raising the smaller of each pair.
    duals = scaled.pairs(residual, -residual, y[problem.eq_count :])
    least = jnp.where(warm, barrier / jnp.maximum(duals, root(barrier)), jnp.inf)
    n = problem.size
    inside = _push_inside(scaled.box, x, least[:n], least[n : 2 * n]) if scaled.bound_count else x
    distances = scaled.distances(inside, constraints + scaled_jacobian.matvec(inside - x))
    # A push that is lost in the rounding of x still needs a positive distance.
    raised = (jnp.arange(distances.size) >= scaled.bound_count) | (distances <= 0)
    pushed = jnp.maximum(distances, jnp.where(warm, least, _BOUND_PUSH))
    distances = jnp.where(raised, pushed, distances)
    duals = jnp.where(warm, barrier / distances, active_fraction(problem))
    duals = jnp.where(scaled.present, duals, 0)
    y = y[: problem.eq_count]
    y = jnp.where(warm | (max_norm(y) <= _MAX_MULTIPLIER), y, 0)
    return Start(point, scaling, Iterate(inside, y, distances, duals), barrier, warm)


def active_fraction(problem: Constrained) -> float:
    """The factor on μ and the first duals that keeps many inequalities from outweighing f."""
    return problem.max_active / problem.ineq_count if problem.ineq_count else 1.0


def _push_inside(box: Bounds, x: Array, below: Scalar = jnp.inf, above: Scalar = jnp.inf) -> Array:
    """x pushed off its lower and upper bounds, by no more than `below` and `above`."""
    below, above = (
        jnp.minimum(_BOUND_PUSH * jnp.minimum(sizes(x), box.upper - box.lower), limit)
        for limit in (below, above)
    )
    return jnp.clip(x, box.lower + below, box.upper - above)


def _scaling(problem: Constrained, point: Point, jacobian: Operator) -> Scaling:
    def factor(slope: Array, nearby: Array) -> Array:
        # A slope that is small only by chance, as near a minimum, is no reason to scale up.
        up = jnp.clip(divide(_MIN_GRADIENT, jnp.maximum(slope, nearby), 1), 1, _MAX_SCALING**2)
        return up * jnp.clip(divide(_MAX_GRADIENT, slope, 1), 1 / _MAX_SCALING, 1)

    columns = _columns(problem, point, jacobian)
    change = problem.differences(point, unit=columns)
    magnitudes = jnp.maximum(jnp.abs(point.constraints), change.constraints / FD_STEP)
    slope = max_norm(columns * point.gradient)
    objective = factor(slope, max_norm(columns * change.gradient) / FD_STEP)
    return Scaling(objective, factor(jacobian.row_norms(columns), magnitudes), columns)


def _columns(problem: Constrained, point: Point, jacobian: Operator) -> Array:
    """The unit of each variable: 1, unless the length over which it matters is far from that."""
    slopes = stack(Dense(point.gradient[None]), jacobian)
    lengths = natural_lengths(slopes, jnp.pad(point.constraints, (1, 0)), point.x)
    lengths = jnp.minimum(lengths, problem.box.upper - problem.box.lower)
    return lax.stop_gradient(unit_for(lengths))


def _fit_multipliers(
    scaled: Scaled, x: Array, gradient: Array, constraints: Array, jacobian: Operator
) -> Array:
    """The least-squares multipliers of the constraints that are active at x."""
    problem = scaled.problem
    near = problem.eps**0.5
    active = ~problem.is_inequality | (jnp.abs(constraints) <= near)
    free = (x > scaled.box.lower) & (x < scaled.box.upper)
    rows = jacobian.masked(active, free)
    normal = Function.square(lambda v: rows.matvec(rows.rmatvec(v)), constraints.size)
    iterations = Iterations(100 * problem.eps, 2 * min(rows.shape))
    y = -normal.factorise(Kind.SEMIDEFINITE, iterations=iterations).solve(rows.matvec(gradient))
    return jnp.where(problem.is_inequality & (y < 0) | ~jnp.isfinite(y), 0, y)
