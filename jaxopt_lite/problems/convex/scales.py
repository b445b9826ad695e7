"""Ruiz's equilibration (2001) of a convex program, with a scale for its objective, as in OSQP."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.linalg import Map, Operator, divide, max_norm, or_one
from jaxopt_lite.problems.convex.form import Program

# Each pass halves the exponent of the imbalance, so these bring 1e16 down to a factor of two.
_PASSES = 6


class RuizScaling(NamedTuple):
    """With x = Dx̂, the rows times E and the objective over `cost`, all data is of size one.

    The data is never rescaled: methods put these into their weights, which is the same.
    """

    columns: Array  # D
    rows: Array  # E, for every row of C; zero where a row is switched off
    cost: Array

    @property
    def proximal(self) -> Array:
        """The weights on x that are the identity in the scaled problem."""
        return self.cost / self.columns**2

    @property
    def penalties(self) -> Array:
        """The weights on the rows that are the identity in the scaled problem."""
        return self.cost * self.rows**2


def equilibrate(problem: Program) -> RuizScaling:
    sizes, count = problem.units.sizes, problem.rows.shape[0]
    present = problem.present.astype(problem.dtype)

    def per_cone(norms: Array) -> Array:
        return problem.cone.reduce_per_cone(problem.extend(norms, sizes, sizes))[:count]

    columns, rows = _balance(problem.P, problem.rows, sizes, present[:count], per_cone)
    rows = problem.extend(rows, 1 / columns, 1 / columns) * present

    # A geometric mean, so that a few loose rows do not pass for the size of x.
    rhs = jnp.abs(rows * problem.finite_rhs)
    length = jnp.exp(jnp.sum(jnp.log1p(rhs)) / jnp.maximum(jnp.sum(rhs > 0), 1))
    cost = max_norm(columns * problem.q) / length
    if problem.P is not None:
        cost = jnp.maximum(cost, jnp.mean(columns * problem.P.row_norms(columns)))
    return RuizScaling(columns, rows, or_one(cost))


def _balance(
    P: Operator | None, R: Operator, columns: Array, rows: Array, share: Map
) -> tuple[Array, Array]:
    """Improve the scalings D (`columns`) and E (`rows`) until ERD and DPD have entries near one.

    P counts only up to a factor, so the size of an objective does not matter. A row whose scale
    is zero is left out. `share` gives one size to rows that must share their scale.
    """

    def sweep(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, rows = scales
        column_sizes = columns * R.column_norms(rows)
        if P is not None:
            curvatures = columns * P.row_norms(columns)
            typical = divide(jnp.sum(curvatures), jnp.sum(curvatures > 0).astype(rows.dtype))
            column_sizes = jnp.maximum(column_sizes, divide(curvatures, typical))
        new_columns = columns * lax.rsqrt(or_one(column_sizes))
        return new_columns, rows * lax.rsqrt(or_one(share(rows * R.row_norms(columns))))

    # Rows come first, since their scale means nothing and must not pass into the columns.
    rows = divide(rows, share(rows * R.row_norms(columns)), rows)
    return control.fori_loop(0, _PASSES, sweep, (columns, rows))
