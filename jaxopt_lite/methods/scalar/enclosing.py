"""What searches in one variable share: find an enclosure of a minimum, and narrow it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Status, control, first_status
from jaxopt_lite.problems.scalar.form import Enclosure, Univariate

GOLDEN = (3 - 5**0.5) / 2  # the shorter part of a unit length in golden section
# Points this share of the bracket inside its ends show whether the function falls outwards.
_INSET = 1e-3
# Each step outwards is this much longer than the last.
_GROWTH = (1 + 5**0.5) / 2


def enclose(problem: Univariate, guess: Array) -> Enclosure:
    """The best of a few points in the user's bracket, between its neighbours."""
    first, last = problem.ends
    inset = _INSET * problem.span
    points = jnp.stack([guess[0], first + inset, last - inset, first, last])
    points = jax.vmap(problem.confine)(points[:, None])
    values = jax.lax.map(problem.value, points)
    best = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
    x = points[best]
    lower = jnp.max(jnp.where(points < x, points, -jnp.inf))
    upper = jnp.min(jnp.where(points > x, points, jnp.inf))
    return _closed_at_bounds(problem, Enclosure(x, values[best], lower, upper))


def _closed_at_bounds(problem: Univariate, point: Enclosure) -> Enclosure:
    if problem.bounds is None:
        return point
    x, (lower, upper) = point.x[0], problem.bounds
    return point._replace(
        lower=jnp.where(x <= lower[0], x, point.lower),
        upper=jnp.where(x >= upper[0], x, point.upper),
    )


def longer_side(point: Enclosure) -> Array:
    """From x to the farther end; zero while that is infinite."""
    left, right = point.lower - point.x[0], point.upper - point.x[0]
    side = jnp.where(right >= -left, right, left)
    return jnp.where(jnp.isfinite(side), side, 0)


def next_trial(problem: Univariate, point: Enclosure, step: Array) -> Array:
    """x + `step`, or while one side is open, a step downhill that grows each time."""
    x, rightwards = point.x[0], jnp.isinf(point.upper)
    behind = jnp.where(rightwards, point.lower, point.upper)
    last = jnp.abs(x - jnp.where(jnp.isfinite(behind), behind, x))
    outwards = jnp.where(rightwards, 1, -1) * _GROWTH * jnp.maximum(last, problem.span)
    step = jnp.where(jnp.isinf(point.upper - point.lower), outwards, step)
    return problem.confine(point.x + step)


def narrow(
    problem: Univariate, point: Enclosure, at: Array, value: Array, better: Array
) -> Enclosure:
    """Of x and the trial `at`, the better becomes x and the other an end."""

    def between(x: Array, value: Array, end: Array) -> Enclosure:
        lower = jnp.where(end < x, end, point.lower)[0]
        return Enclosure(x, value, lower, jnp.where(end > x, end, point.upper)[0])

    # A branch decides once. With `jnp.where`, XLA may evaluate the function anew for each field,
    # and near a tie the copies round differently.
    moved, kept = between(at, value, point.x), between(point.x, point.value, at)
    return _closed_at_bounds(problem, control.when(better, lambda _: moved, kept))


def status_after(point: Enclosure, at: Array, value: Array) -> Array:
    """The status after a trial `at` from `point`."""
    repeated = (at[0] == point.x[0]) | (at[0] <= point.lower) | (at[0] >= point.upper)
    return first_status((value == -jnp.inf, Status.UNBOUNDED), (repeated, Status.STALLED))


def improves(point: Enclosure, value: Array) -> Array:
    """NaN counts as high, so the search steps back from it."""
    return (value < point.value) & jnp.isfinite(value)
