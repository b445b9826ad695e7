"""The natural sizes of a constrained problem, which make the methods' constants free of units."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg import max_norm, or_one, root
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import FD_STEP, Point, generic_direction, sizes

# One direction may happen to be tangent to a constraint; this many hardly all are.
_SAMPLES = 3
# Products that estimate the diagonal of a matrix. In fewer, two rows too often cancel.
_PRODUCTS = 8


class Units(NamedTuple):
    """How much each function changes if x moves by its own size."""

    objective: Array  # positive
    slopes: Array  # of the constraints; zero for one that is constant
    constraints: Array  # positive: the larger of the slope and the distance from zero

    @classmethod
    def at(cls, problem: Constrained, point: Point) -> Self:
        """By a few finite differences round `point`, so that no Jacobian is formed."""

        def sample(seed: Array, largest: tuple[Array, Array]) -> tuple[Array, Array]:
            change = problem.differences(point, seed)
            rates = change.gradient / FD_STEP, change.constraints / FD_STEP
            return jax.tree.map(jnp.maximum, largest, rates)

        least = jnp.abs(point.gradient), jnp.zeros_like(point.constraints)
        gradient, slopes = control.fori_loop(0, _SAMPLES, sample, least)
        constraints = jnp.maximum(slopes, jnp.abs(point.constraints))
        return cls(or_one(max_norm(gradient * sizes(point.x))), slopes, or_one(constraints))


def stationarity(problem: Constrained, x: Array, gradient: Array) -> Array:
    """The largest first-order decrease from one coordinate, within its size and its bounds."""
    distance = jnp.where(gradient > 0, x - problem.box.lower, problem.box.upper - x)
    return max_norm(gradient * jnp.minimum(sizes(x), distance))


def kkt_error(problem: Constrained, point: Point, units: Units) -> Array:
    """The largest error in the KKT conditions, in the units of the objective."""
    violation = units.objective * problem.violation(point.constraints) / units.constraints
    gaps = jnp.maximum(jnp.abs(violation), jnp.abs(point.multipliers * point.constraints))
    return jnp.maximum(stationarity(problem, point.x, point.lagrangian_gradient), max_norm(gaps))


def equilibrate(problem: Constrained, x: Array, curvatures: Array, units: Units) -> Array:
    """Scales that even out the diagonal of the Hessian, to which ψ adds Jᵀ·diag(curvatures)·J.

    They are powers of two, so that scaling rounds nothing.
    """
    pullback = jax.vjp(problem.constraints, x)[1]

    def sample(seed: Array, total: Array) -> Array:
        sampled = pullback(root(curvatures) * generic_direction(curvatures, seed))[0]
        return total + sampled**2 / _PRODUCTS

    diagonal = control.fori_loop(0, _PRODUCTS, sample, jnp.zeros_like(x))
    excess = jax.lax.stop_gradient(diagonal * sizes(x) ** 2 / units.objective)
    halvings = jnp.log2(1 + jnp.where(jnp.isfinite(excess), excess, 0)) // 2
    return 1 / (1 << jnp.minimum(halvings, 30).astype(jnp.int32)).astype(x.dtype)
