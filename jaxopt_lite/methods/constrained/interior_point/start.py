"""The interior-point method's first iterate: scaling, multipliers, and a push off the bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.struct import Scalar
from jaxopt_lite.linalg.dense.matrix import Dense
from jaxopt_lite.linalg.iterative.matrix import Function
from jaxopt_lite.linalg.products import divide, max_norm, root
from jaxopt_lite.linalg.sparse import stack
from jaxopt_lite.linalg.system import Iterations, Kind, Operator
from jaxopt_lite.methods.constrained.interior_point.scaled import (
    Iterate,
    Scaled,
    Scaling,
    dilution,
    is_finite,
)
from jaxopt_lite.problems.bounds import Bounds
from jaxopt_lite.problems.constrained.form import Constrained, Guess
from jaxopt_lite.problems.constrained.kkt import SLOPE_PROBE, Point, sizes
from jaxopt_lite.problems.lengths import natural_lengths, unit_for

# Functions are scaled until their slopes at the start lie in this range, by a limited factor.
_GENTLEST, _STEEPEST, _MOST_SCALING = 0.1, 100.0, 1e8
# A cold start keeps this far from its bounds, relative to their size and their separation.
_PUSH = 1e-2
# Fitted multipliers beyond this come from nearly dependent constraints, and are dropped.
_LARGEST_MULTIPLIER = 1e3
# A warm start's barrier parameter is this share of its KKT error.
_WARM_SHARE = 1e-5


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
        x = jnp.where(defined | ~problem.valid(), x, _inside(problem.box, x, jnp.inf))
    point, jacobian = problem.evaluate(x), problem.jacobian(x)
    scaling = _scaling(problem, point, jacobian)
    scaled, x = Scaled.of(problem, scaling), x / scaling.columns
    gradient = scaled.slope(point.gradient)
    constraints = scaling.constraints * point.constraints
    scaled_jacobian = jacobian.scaled(scaling.constraints, scaling.columns)

    if guess.multipliers is None:
        y = _fit_multipliers(scaled, x, gradient, constraints, scaled_jacobian)
    else:
        y = guess.multipliers * scaling.objective / scaling.constraints
    force = gradient + scaled_jacobian.rmatvec(y)
    point = point._replace(
        multipliers=y * scaling.constraints / scaling.objective,
        force=force / scaled.slope(jnp.ones_like(x)),
    )

    error = jnp.maximum(
        max_norm(jnp.minimum(jnp.abs(force), problem.room(point) / scaling.columns)),
        max_norm(jnp.where(problem.is_inequality, jnp.maximum(constraints, -y), constraints)),
    )
    warm = (error <= problem.default_tol**0.5) | (guess.multipliers is not None)
    barrier = jnp.where(warm, jnp.clip(_WARM_SHARE * error, problem.eps, barrier), barrier)

    # A warm start is centred, d·z = μ, by raising the smaller of each pair.
    duals = scaled.pairs(force, -force, y[problem.eq_count :])
    least = jnp.where(warm, barrier / jnp.maximum(duals, root(barrier)), jnp.inf)
    n = problem.size
    inside = _inside(scaled.box, x, least[:n], least[n : 2 * n]) if scaled.bound_count else x
    distances = scaled.distances(inside, constraints + scaled_jacobian.matvec(inside - x))
    # A push that is lost in the rounding of x still needs a positive distance.
    raised = (jnp.arange(distances.size) >= scaled.bound_count) | (distances <= 0)
    distances = jnp.where(raised, jnp.maximum(distances, jnp.where(warm, least, _PUSH)), distances)
    duals = jnp.where(scaled.present, jnp.where(warm, barrier / distances, dilution(problem)), 0)
    y = y[: problem.eq_count]
    y = jnp.where(warm | (max_norm(y) <= _LARGEST_MULTIPLIER), y, 0)
    return Start(point, scaling, Iterate(inside, y, distances, duals), barrier, warm)


def _inside(box: Bounds, x: Array, *most: Scalar) -> Array:
    """x pushed off its lower and upper bounds, by no more than `most` from each."""
    lower, upper = box
    below, above = (
        jnp.minimum(_PUSH * jnp.minimum(sizes(x), upper - lower), limit)
        for limit in (most[0], most[-1])
    )
    return jnp.clip(x, lower + below, upper - above)


def _scaling(problem: Constrained, point: Point, jacobian: Operator) -> Scaling:
    def factor(slope: Array, nearby: Array) -> Array:
        # A slope that is small only by chance, as near a minimum, is no reason to scale up.
        up = jnp.clip(divide(_GENTLEST, jnp.maximum(slope, nearby), 1), 1, _MOST_SCALING**2)
        return up * jnp.clip(divide(_STEEPEST, slope, 1), 1 / _MOST_SCALING, 1)

    columns = _columns(problem, point, jacobian)
    change = problem.probe(point, SLOPE_PROBE, unit=columns)
    reach = jnp.maximum(jnp.abs(point.constraints), change.constraints / SLOPE_PROBE)
    return Scaling(
        factor(
            max_norm(columns * point.gradient), max_norm(columns * change.gradient) / SLOPE_PROBE
        ),
        factor(jacobian.row_norms(columns), reach),
        columns,
    )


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
