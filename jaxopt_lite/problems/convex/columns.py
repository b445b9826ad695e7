"""The relative units of a convex program's variables, read from its matrices."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg import (
    Dense,
    Operator,
    Sparse,
    Stacked,
    divide,
    max_norm,
    or_one,
    root,
    stack,
)
from jaxopt_lite.problems.lengths import pattern_and_logarithms

# The user's units stand unless others raise the least important column by this factor.
_WORTHWHILE = 30.0
# One pass balances a dense matrix; in a sparse one, each carries the scales a row further.
_PASSES = 10


def column_scales(P: Operator | None, q: Array, rows: Operator) -> Array:
    """The D for which the problem in x / D is well scaled. Its geometric mean is about 1."""
    ones = jnp.ones_like(q)
    if not (_has_entries(rows) and (P is None or _has_entries(P))):
        return ones
    # Like q and the rows, these are inversely proportional to the unit of each variable.
    roots = 0 * q if P is None else root(P.diagonal())

    def balanced(ones: Array) -> Array:
        matrix = stack(Dense(jnp.stack([q, roots])), rows)
        scales = _geometric_scales(matrix, ones)
        gain = _least_importance(matrix, scales) / _least_importance(matrix, ones)
        return jnp.where(gain > _WORTHWHILE, scales, ones)

    return control.when(~(max_norm(roots) < _WORTHWHILE * jnp.min(roots)), balanced, ones)


def _geometric_scales(matrix: Operator, ones: Array) -> Array:
    """Scales that bring the logarithms of the entries nearest to zero (Curtis and Reid, 1972).

    Unlike those that balance the largest entries, they do not depend on the units given.
    """
    pattern, logs = pattern_and_logarithms(matrix)
    all_rows = jnp.ones(matrix.shape[0], ones.dtype)
    row_sums, row_counts = logs.matvec(ones), pattern.matvec(ones)
    column_sums, column_counts = logs.rmatvec(all_rows), pattern.rmatvec(all_rows)

    def sweep(_: Array, exponents: Array) -> Array:
        of_rows = -divide(row_sums + pattern.matvec(exponents), row_counts)
        return -divide(column_sums + pattern.rmatvec(of_rows), column_counts)

    exponents = control.fori_loop(0, _PASSES, sweep, 0 * ones)
    return jnp.exp2(exponents - jnp.mean(exponents))


def _least_importance(matrix: Operator, scales: Array) -> Array:
    """The least, over the columns, of the largest share that a column has in a row with others."""
    counts = pattern_and_logarithms(matrix)[0].matvec(jnp.ones_like(scales))
    weights = jnp.where(counts > 1, divide(1, matrix.row_norms(scales)), 0)
    return jnp.min(or_one(scales * matrix.column_norms(weights)))


def _has_entries(matrix: Operator) -> bool:
    if isinstance(matrix, Stacked):
        return _has_entries(matrix.top) and _has_entries(matrix.bottom)
    return isinstance(matrix, Dense | Sparse)
