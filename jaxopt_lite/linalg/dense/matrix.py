"""A matrix that is stored whole."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxopt_lite.core import Scalar, control
from jaxopt_lite.linalg import products
from jaxopt_lite.linalg.dense import gram, indefinite, inverse, ldl, lu
from jaxopt_lite.linalg.products import Map, matvec, vecmat
from jaxopt_lite.linalg.system import Checked, Factors, Fuser, Iterations, Kind, Operator

# A dense method keeps several matrices, so with one beyond this no ordinary machine holds them.
_LARGEST_MATRIX_BYTES = 8 * 2**30
_FACTORISATIONS: dict[Kind, Callable[[Array], Factors]] = {
    Kind.DEFINITE: ldl.factorise,
    Kind.SEMIDEFINITE: gram.factorise,
    Kind.SYMMETRIC: indefinite.diagonalise,
    Kind.QUASIDEFINITE: lu.factorise,
    Kind.GENERAL: lambda matrix: lu.factorise(matrix, lu.SMALL_ORDER),
}
# Each row of a Jacobian holds a copy of the function's intermediates, so only so many run at once.
_ROWS_AT_ONCE = 64


class Dense(Operator):
    array: Array
    is_direct = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[-2], self.array.shape[-1]

    def matvec(self, x: Array) -> Array:
        return matvec(self.array, x)

    def rmatvec(self, y: Array) -> Array:
        return vecmat(y, self.array)

    def dense(self) -> Array:
        return self.array

    def row_norms(self, weights: Array) -> Array:
        return jnp.max(jnp.abs(self.array) * weights[None, :], axis=1, initial=0)

    def column_norms(self, weights: Array) -> Array:
        return jnp.max(jnp.abs(self.array) * weights[:, None], axis=0, initial=0)

    def entrywise(self, function: Map) -> Operator:
        return Dense(function(self.array))

    def columnwise(self, function: Map) -> Operator:
        return Dense(jax.vmap(function, 1, 1)(self.array))

    def scaled(self, rows: Array | None, columns: Array | None) -> Operator:
        array = self.array if rows is None else rows[:, None] * self.array
        return Dense(array if columns is None else array * columns)

    def masked(self, rows: Array | None, columns: Array | None) -> Operator:
        marked = (True if rows is None else rows[:, None]) & (True if columns is None else columns)
        return Dense(jnp.where(marked, self.array, 0))

    def shifted(self, diagonal: Scalar) -> Operator:
        return Dense(self.array + jnp.where(jnp.eye(self.shape[0], dtype=bool), diagonal, 0))

    def gram(self) -> Operator:
        return Dense(gram.products(self.array.T, self.array.T))

    def plus_product(self, left: Operator, right: Operator) -> Operator:
        return Dense(gram.add_products(self.array, left.dense(), right.dense()))

    def bordered(self, rows: Operator, diagonal: Array) -> Operator:
        border = rows.dense()
        return Dense(jnp.block([[self.array, border.T], [border, jnp.diag(diagonal)]]))

    def selected(self, rows: Array) -> Operator:
        return Dense(self.array[rows])

    def diagonal(self) -> Array:
        return products.diagonal(self.array)

    def factors(self, kind: Kind, iterations: Iterations | None) -> Factors:
        return _FACTORISATIONS[kind](self.array)

    def factorise_checked(self, like: Array, fuse: Fuser) -> Checked:
        return inverse.CheckedInverse(self, inverse.invert(self.array, fuse), None)


def materialise(operator: Map, like: Array) -> Array:
    """The matrix whose row i is `operator` applied to the i-th unit vector."""
    units = control.vary(jnp.eye(like.size, dtype=like.dtype), control.varying_axes(like))
    if like.size <= _ROWS_AT_ONCE:
        return jax.vmap(operator)(units)
    rounds = -(-like.size // _ROWS_AT_ONCE)
    width = -(-like.size // rounds)
    units = jnp.pad(units, ((0, rounds * width - like.size), (0, 0)))
    rows = lax.map(jax.vmap(operator), units.reshape(rounds, width, like.size))
    return rows.reshape(rounds * width, -1)[: like.size]


def require_fits(shape: tuple[int, int], dtype: DTypeLike, subject: str, instead: str) -> None:
    """Raise if a dense matrix of this shape is past the limit of all dense methods."""
    entry = np.dtype(dtype).itemsize
    if (size := math.prod(shape) * entry) > _LARGEST_MATRIX_BYTES:
        order = math.isqrt(_LARGEST_MATRIX_BYTES // entry)
        raise ValueError(
            f"{subject} would form a dense {shape[0]:,} x {shape[1]:,} matrix of "
            f"{size / 2**30:,.1f} GiB. The limit is {_LARGEST_MATRIX_BYTES // 2**30} GiB, which is "
            f"{order:,} x {order:,} in {np.dtype(dtype)}. Use {instead}."
        )


def value_and_columns(function: Map, x: Array) -> tuple[Array, Array]:
    """The value at x, and Jᵀ."""
    value, product = jax.linearize(function, x)
    return value, materialise(product, x)
