"""A linear program as the simplex method sees it, and the basis that it starts from."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg import matvec
from jaxopt_lite.methods.convex.pivoting.tolerances import active_multipliers
from jaxopt_lite.problems.convex.data import Guess
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.convex.scales import RuizScaling

# A variable's priority for the basis: fixed or with a nonzero multiplier, merely at a bound,
# between its bounds, or with none.
_ACTIVE, _AT_BOUND, _BETWEEN, _FREE = range(4)


class ScaledLP(NamedTuple):
    """Minimise costᵀv with lower ≤ v ≤ upper, over v = (x, matrix·x), in equilibrated units."""

    matrix: Array
    cost: Array
    lower: Array
    upper: Array
    scale: Array  # v over the user's x and rows

    @classmethod
    def of(cls, problem: Program, scales: RuizScaling) -> Self:
        rows = jnp.where(problem.present, scales.rows, 1)
        scale = over_variables(problem, 1 / scales.columns, rows, 1)
        matrix = scales.rows[: problem.rows.shape[0], None] * problem.rows.dense()
        matrix *= scales.columns[None]
        lb, ub = problem.bounds()
        lower = jnp.where(problem.cone.is_zero, problem.rhs, -jnp.inf)

        def scaled(bound: Array) -> Array:
            return jnp.where(jnp.isinf(bound), bound, scale * jnp.where(jnp.isinf(bound), 0, bound))

        return cls(
            matrix=jnp.pad(matrix, ((0, 1), (0, 0))),
            cost=over_variables(problem, problem.q * scales.columns, jnp.zeros_like(rows), 0),
            lower=scaled(over_variables(problem, lb, lower, -jnp.inf)),
            upper=scaled(over_variables(problem, ub, problem.rhs, jnp.inf)),
            scale=scale,
        )


def over_variables(problem: Program, x: Array, rows: Array, spare: float) -> Array:
    """A vector over v. Its last entry is for a spare row, so that no tableau is empty."""
    return jnp.concatenate([x, rows[: problem.rows.shape[0]], jnp.full(1, spare, x.dtype)])


def first_basis(
    problem: Program, scales: RuizScaling, scaled: ScaledLP, guess: Guess
) -> tuple[Array, Array]:
    """The values to start from, and each variable's priority for the basis."""
    x = guess.point.x * scaled.scale[: problem.size]
    values = jnp.concatenate([x, matvec(scaled.matrix, x)])
    priority = jnp.full(values.shape, _AT_BOUND, jnp.int32)
    if guess.has_x:
        distance = jnp.minimum(values - scaled.lower, scaled.upper - values)
        inside = distance > problem.eps**0.5 * (1 + jnp.abs(values))
        priority = jnp.where(inside, _BETWEEN, priority)
    if guess.has_dual:
        sizes = active_multipliers(problem, scales, guess.point.dual)
        _, _, lower, upper = problem.split(sizes)
        dual = (upper if upper.size else 0 * x) - (lower if lower.size else 0)
        dual = over_variables(problem, dual, sizes, 0)
        values = jnp.where(dual > 0, scaled.upper, jnp.where(dual < 0, scaled.lower, values))
        priority = jnp.where(dual != 0, _ACTIVE, priority)
    priority = jnp.where(scaled.lower == scaled.upper, _ACTIVE, priority)
    return values, jnp.where(jnp.isinf(scaled.lower) & jnp.isinf(scaled.upper), _FREE, priority)
