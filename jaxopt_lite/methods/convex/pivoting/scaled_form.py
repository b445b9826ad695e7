"""A linear program as the simplex method sees it, and the basis that it starts from."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.dense.matrix import Dense
from jaxopt_lite.linalg.products import matvec
from jaxopt_lite.methods.convex.pivoting.tolerances import held
from jaxopt_lite.problems.convex.data import Guess
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.convex.scales import Scales

# How much a variable should be basic: one that is held at a bound, one that rests on it, one
# between its bounds, and one that has none.
_HELD, _RESTING, _BETWEEN, _FREE = range(4)


class Scaled(NamedTuple):
    """Minimise costᵀv with lower ≤ v ≤ upper, over v = (x, matrix·x), in equilibrated units."""

    matrix: Array
    cost: Array
    lower: Array
    upper: Array
    scale: Array  # v over the user's x and rows


def over_variables(problem: Program, x: Array, rows: Array, spare: float) -> Array:
    """A vector over v. Its last entry is for a spare row, so that no tableau is empty."""
    return jnp.concatenate([x, rows[: problem.rows.shape[0]], jnp.full(1, spare, x.dtype)])


def scaled_form(problem: Program, scales: Scales) -> Scaled:
    assert isinstance(problem.rows, Dense)
    rows = jnp.where(problem.present, scales.rows, 1)
    scale = over_variables(problem, 1 / scales.columns, rows, 1)
    matrix = scales.rows[: problem.rows.shape[0], None] * problem.rows.array * scales.columns[None]
    lb, ub = problem.bounds()
    lower = jnp.where(problem.cone.is_zero, problem.limits, -jnp.inf)

    def scaled(bound: Array) -> Array:
        return jnp.where(jnp.isinf(bound), bound, scale * jnp.where(jnp.isinf(bound), 0, bound))

    return Scaled(
        matrix=jnp.pad(matrix, ((0, 1), (0, 0))),
        cost=over_variables(problem, problem.q * scales.columns, jnp.zeros_like(rows), 0),
        lower=scaled(over_variables(problem, lb, lower, -jnp.inf)),
        upper=scaled(over_variables(problem, ub, problem.limits, jnp.inf)),
        scale=scale,
    )


def first_basis(
    problem: Program, scales: Scales, scaled: Scaled, guess: Guess
) -> tuple[Array, Array]:
    """The values to start from, and how much each variable should be basic."""
    x = guess.point.x * scaled.scale[: problem.size]
    values = jnp.concatenate([x, matvec(scaled.matrix, x)])
    rank = jnp.full(values.shape, _RESTING, jnp.int32)
    if guess.has_x:
        room = jnp.minimum(values - scaled.lower, scaled.upper - values)
        rank = jnp.where(room > problem.eps**0.5 * (1 + jnp.abs(values)), _BETWEEN, rank)
    if guess.has_dual:
        sizes = held(problem, scales, guess.point.dual)
        _, _, lower, upper = problem.split(sizes)
        push = (upper if upper.size else 0 * x) - (lower if lower.size else 0)
        push = over_variables(problem, push, sizes, 0)
        values = jnp.where(push > 0, scaled.upper, jnp.where(push < 0, scaled.lower, values))
        rank = jnp.where(push != 0, _HELD, rank)
    rank = jnp.where(scaled.lower == scaled.upper, _HELD, rank)
    return values, jnp.where(jnp.isinf(scaled.lower) & jnp.isinf(scaled.upper), _FREE, rank)
