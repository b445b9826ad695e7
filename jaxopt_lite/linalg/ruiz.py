"""Diagonal scalings that balance the matrix [[P, Rᵀ], [R, 0]] (Ruiz, 2001)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.linalg.products import Map, divide, or_one
from jaxopt_lite.linalg.system import Operator

# Each pass halves the exponent of the imbalance, so these bring 1e16 down to a factor of two.
_PASSES = 6


def balance(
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
