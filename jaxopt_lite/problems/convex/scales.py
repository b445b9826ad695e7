"""Ruiz equilibration of a convex program, with a scale for its objective, as in OSQP."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg import max_norm, or_one, ruiz
from jaxopt_lite.problems.convex.form import Program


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

    columns, rows = ruiz.balance(problem.P, problem.rows, sizes, present[:count], per_cone)
    rows = problem.extend(rows, 1 / columns, 1 / columns) * present

    # A geometric mean, so that a few loose rows do not pass for the size of x.
    rhs = jnp.abs(rows * problem.finite_rhs)
    length = jnp.exp(jnp.sum(jnp.log1p(rhs)) / jnp.maximum(jnp.sum(rhs > 0), 1))
    cost = max_norm(columns * problem.q) / length
    if problem.P is not None:
        cost = jnp.maximum(cost, jnp.mean(columns * problem.P.row_norms(columns)))
    return RuizScaling(columns, rows, or_one(cost))
