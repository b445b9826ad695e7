"""Least-squares multipliers, and the steps that they allow, from products with the Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg.iterative.matrix import Function
from jaxopt_lite.linalg.products import divide, dot, max_norm, or_one
from jaxopt_lite.linalg.system import Iterations, Kind
from jaxopt_lite.methods.constrained.sequential.units import Units, find_units, imbalance, kkt_error
from jaxopt_lite.problems.constrained.form import Constrained, Guess
from jaxopt_lite.problems.constrained.kkt import Point, sizes

# The fit only polishes an estimate, so it must stay cheap beside a subproblem.
_MOST_PRODUCTS = 50
# Enough gradient steps for the last digit or two.
_MOST_SLIDES = 20


def refit(problem: Constrained, point: Point, units: Units) -> Point:
    """`point` with the multipliers of its active constraints fitted to the gradient, if better.

    An estimate such as ρ·c(x) multiplies the rounding error of c by ρ; this one does not.
    """
    x, y = point.x, point.multipliers
    pullback = jax.vjp(problem.constraints, x)[1]
    # Transposing the pullback needs no forward rule of the user's functions.
    pushforward = jax.vjp(lambda y: pullback(y)[0], y)[1]
    # The units are those of the start, and x may have grown since.
    slopes = or_one(jnp.maximum(units.slopes, jnp.abs(pushforward(sizes(x))[0])))
    steepness = max_norm(point.gradient * sizes(x))
    reach = slopes * (y * slopes + problem.default_tol * steepness)
    active = ~problem.is_inequality | (reach >= -point.constraints * steepness)
    rows = jnp.where(active, 1 / slopes, 0)
    free = (x > problem.box.lower) & (x < problem.box.upper)

    def project(force: Array) -> Array:
        return rows * pushforward(jnp.where(free, force, 0))[0]

    normal = Function.square(lambda v: project(pullback(rows * v)[0]), y.size)
    limit = min(2 * min(problem.size, problem.constraint_count), _MOST_PRODUCTS)
    fit = normal.factorise(Kind.SEMIDEFINITE, iterations=Iterations(100 * problem.eps, limit))
    y = y - rows * fit.solve(project(point.force))
    y = jnp.where(problem.is_inequality & (y < 0), 0, y)
    fitted = point._replace(multipliers=y, force=point.gradient + pullback(y)[0])
    better = imbalance(problem, x, fitted.force) < imbalance(problem, x, point.force)
    return control.select(better & jnp.isfinite(jnp.sum(fitted.force)), fitted, point)


class _Slide(NamedTuple):
    last: Point
    best: Point
    error: Array  # of the best
    step_size: Array
    tries: Array


def polish(
    problem: Constrained,
    point: Point,
    units: Units,
    merit: Callable[[Array, Array], Array],
    wanted: Array,
) -> tuple[Point, Array]:
    """`refit`; then, if `wanted`, the best of a few steps along the active constraints.

    The gradient of a stiff stage is mostly rounding error, but all of that lies across those
    constraints, and the fit removes it. What is left guides steps of Barzilai and Borwein's size,
    which stay where `merit(f, c)` is finite. The number of evaluations is returned too.
    """

    def slide(state: _Slide) -> _Slide:
        last, first = state.last, state.tries == 0
        x = jnp.where(first, last.x, problem.box.clip(last.x - state.step_size * last.force))
        new = refit(problem, problem.evaluate(x, last.multipliers), units)
        error = kkt_error(problem, new, units)
        usable = jnp.isfinite(merit(new.value, new.constraints) + error)
        move = x - last.x
        curvature = dot(move, new.force - last.force)
        blind = state.step_size * jnp.where(first, 1, jnp.where(usable, 4, 0.5))
        step_size = jnp.where(usable & (curvature > 0), divide(dot(move, move), curvature), blind)
        better = first | usable & (error < state.error)
        best, error = control.select(better, (new, error), (state.best, state.error))
        return _Slide(control.select(usable, new, last), best, error, step_size, state.tries + 1)

    start = _Slide(point, point, point.value, 1 / units.objective, jnp.int32(0))
    most = jnp.where(wanted, _MOST_SLIDES, 1)
    end = control.while_loop(lambda state: state.tries < most, slide, start, bound=_MOST_SLIDES)
    return end.best, end.tries


def first_point(problem: Constrained, guess: Guess) -> tuple[Point, Point, Units]:
    """The point at the guess, the same with fitted multipliers, and the units there.

    With fitted multipliers, a start that is optimal already ends the solve at once.
    """
    point = problem.evaluate(guess.x, guess.multipliers)
    units = find_units(problem, point)
    return point, refit(problem, point, units) if guess.multipliers is None else point, units
