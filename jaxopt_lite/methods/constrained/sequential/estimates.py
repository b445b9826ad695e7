"""Least-squares multipliers, and the steps that they allow, from products with the Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg import Function, Iterations, Kind, divide, dot, max_norm, or_one
from jaxopt_lite.methods.constrained.sequential.units import Units, kkt_error, stationarity
from jaxopt_lite.problems.constrained.form import Constrained, Guess
from jaxopt_lite.problems.constrained.kkt import Point, sizes

# The fit only polishes an estimate, so it must stay cheap beside a subproblem.
_MAX_PRODUCTS = 50
# Enough gradient steps for the last digit or two.
_MAX_STEPS = 20


def fit_multipliers(problem: Constrained, point: Point, units: Units) -> Point:
    """`point` with the multipliers of its active constraints fitted to the gradient, if better.

    An estimate such as ρ·c(x) multiplies the rounding error of c by ρ; this one does not.
    """
    x, y = point.x, point.multipliers
    pullback = jax.vjp(problem.constraints, x)[1]
    # Transposing the pullback needs no forward rule of the user's functions.
    pushforward = jax.vjp(lambda y: pullback(y)[0], y)[1]
    # The units are those of the start, and x may have grown since.
    slopes = or_one(jnp.maximum(units.slopes, jnp.abs(pushforward(sizes(x))[0])))
    objective_slope = max_norm(point.gradient * sizes(x))
    threshold = slopes * (y * slopes + problem.default_tol * objective_slope)
    active = ~problem.is_inequality | (threshold >= -point.constraints * objective_slope)
    rows = jnp.where(active, 1 / slopes, 0)
    free = (x > problem.box.lower) & (x < problem.box.upper)

    def project(gradient: Array) -> Array:
        return rows * pushforward(jnp.where(free, gradient, 0))[0]

    normal = Function.square(lambda v: project(pullback(rows * v)[0]), y.size)
    limit = min(2 * min(problem.size, problem.constraint_count), _MAX_PRODUCTS)
    fit = normal.factorise(Kind.SEMIDEFINITE, iterations=Iterations(100 * problem.eps, limit))
    y = y - rows * fit.solve(project(point.lagrangian_gradient))
    y = jnp.where(problem.is_inequality & (y < 0), 0, y)
    F = point.gradient + pullback(y)[0]
    better = stationarity(problem, x, F) < stationarity(problem, x, point.lagrangian_gradient)
    fitted = point._replace(multipliers=y, lagrangian_gradient=F)
    return control.select(better & jnp.isfinite(jnp.sum(F)), fitted, point)


class _Descent(NamedTuple):
    last: Point
    best: Point
    error: Array  # of the best
    step_size: Array
    trials: Array


def polish(
    problem: Constrained,
    point: Point,
    units: Units,
    merit: Callable[[Array, Array], Array],
    wanted: Array,
) -> tuple[Point, Array]:
    """`fit_multipliers`; then, if `wanted`, the best of a few steps along the active constraints.

    An ill-conditioned stage's gradient is mostly rounding error, but all of that is normal to those
    constraints, and the fit removes it. What is left guides steps of Barzilai and Borwein's size,
    which stay where `merit(f, c)` is finite. The number of evaluations is returned too.
    """

    def descend(state: _Descent) -> _Descent:
        last, first, F = state.last, state.trials == 0, state.last.lagrangian_gradient
        x = jnp.where(first, last.x, problem.box.clip(last.x - state.step_size * F))
        new = fit_multipliers(problem, problem.evaluate(x, last.multipliers), units)
        error = kkt_error(problem, new, units)
        usable = jnp.isfinite(merit(new.value, new.constraints) + error)
        move = x - last.x
        curvature = dot(move, new.lagrangian_gradient - F)
        guess = state.step_size * jnp.where(first, 1, jnp.where(usable, 4, 0.5))
        step_size = jnp.where(usable & (curvature > 0), divide(dot(move, move), curvature), guess)
        better = first | usable & (error < state.error)
        best, error = control.select(better, (new, error), (state.best, state.error))
        return _Descent(control.select(usable, new, last), best, error, step_size, state.trials + 1)

    start = _Descent(point, point, point.value, 1 / units.objective, jnp.int32(0))
    most = jnp.where(wanted, _MAX_STEPS, 1)
    end = control.while_loop(lambda state: state.trials < most, descend, start, bound=_MAX_STEPS)
    return end.best, end.trials


def first_point(problem: Constrained, guess: Guess) -> tuple[Point, Point, Units]:
    """The point at the guess, the same with fitted multipliers, and the units there.

    With fitted multipliers, a start that is optimal already ends the solve at once.
    """
    point = problem.evaluate(guess.x, guess.multipliers)
    units = Units.at(problem, point)
    fitted = fit_multipliers(problem, point, units) if guess.multipliers is None else point
    return point, fitted, units
