"""The natural sizes of a constrained problem, which make the methods' constants free of units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg.products import max_norm, or_one
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import SLOPE_PROBE, Point, sizes

# One direction may happen to be tangent to a constraint; this many hardly all are.
_PROBES = 3


class Units(NamedTuple):
    """How much each function changes if x moves by its own size."""

    objective: Array  # positive
    slopes: Array  # of the constraints; zero for one that is constant
    constraints: Array  # positive: the larger of the slope and the distance from zero


def find_units(problem: Constrained, point: Point) -> Units:
    """By a few probes round `point`, so that no Jacobian is formed."""

    def probe(turn: Array, most: tuple[Array, Array]) -> tuple[Array, Array]:
        change = problem.probe(point, SLOPE_PROBE, turn)
        rates = change.gradient / SLOPE_PROBE, change.constraints / SLOPE_PROBE
        return jax.tree.map(jnp.maximum, most, rates)

    least = jnp.abs(point.gradient), jnp.zeros_like(point.constraints)
    gradient, slopes = control.fori_loop(0, _PROBES, probe, least)
    constraints = jnp.maximum(slopes, jnp.abs(point.constraints))
    return Units(or_one(max_norm(gradient * sizes(point.x))), slopes, or_one(constraints))


def imbalance(problem: Constrained, x: Array, force: Array) -> Array:
    """What one coordinate could gain against `force`, within its own size and its bounds."""
    room = jnp.where(force > 0, x - problem.box.lower, problem.box.upper - x)
    return max_norm(force * jnp.minimum(sizes(x), room))


def kkt_error(problem: Constrained, point: Point, units: Units) -> Array:
    """The largest error in the KKT conditions, in the units of the objective."""
    missed = units.objective * problem.violation(point.constraints) / units.constraints
    gaps = jnp.maximum(jnp.abs(missed), jnp.abs(point.multipliers * point.constraints))
    return jnp.maximum(imbalance(problem, point.x, point.force), max_norm(gaps))
