"""Sparse and stacked matrices, which use the iterative back end."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import static
from jaxopt_lite.linalg.dense.matrix import Dense
from jaxopt_lite.linalg.iterative.matrix import MatrixFree
from jaxopt_lite.linalg.products import Map
from jaxopt_lite.linalg.system import Operator


class Sparse(MatrixFree):
    """Entries with their positions. Repeats add up, and positions out of range are padding."""

    entries: Array
    rows: Array
    columns: Array
    dimensions: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.dimensions

    @property
    def transposed(self) -> "Sparse":
        return Sparse(self.entries, self.columns, self.rows, self.dimensions[::-1])

    def _terms(self, x: Array) -> Array:
        return self.entries * jnp.take(x, self.columns, mode="fill", fill_value=0)

    def matvec(self, x: Array) -> Array:
        return jax.ops.segment_sum(self._terms(x), self.rows, self.shape[0])

    def rmatvec(self, y: Array) -> Array:
        return self.transposed.matvec(y)

    def entrywise(self, function: Map) -> Operator:
        return self.replace(entries=function(self.entries))

    def diagonal(self) -> Array:
        on_diagonal = self.replace(entries=jnp.where(self.rows == self.columns, self.entries, 0))
        return on_diagonal.matvec(jnp.ones(self.shape[1], self.entries.dtype))

    def row_norms(self, weights: Array) -> Array:
        terms = jnp.abs(self._terms(weights))
        return jnp.maximum(jax.ops.segment_max(terms, self.rows, self.shape[0]), 0)

    def column_norms(self, weights: Array) -> Array:
        return self.transposed.row_norms(weights)


class Stacked(MatrixFree):
    """One matrix above another."""

    top: Operator
    bottom: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.top.shape[0] + self.bottom.shape[0], self.top.shape[1]

    def matvec(self, x: Array) -> Array:
        return jnp.concatenate([self.top.matvec(x), self.bottom.matvec(x)])

    def rmatvec(self, y: Array) -> Array:
        upper, lower = jnp.split(y, [self.top.shape[0]])
        return self.top.rmatvec(upper) + self.bottom.rmatvec(lower)

    def magnitudes(self) -> Operator:
        return Stacked(self.top.magnitudes(), self.bottom.magnitudes())

    def entrywise(self, function: Map) -> Operator:
        return Stacked(self.top.entrywise(function), self.bottom.entrywise(function))

    def row_norms(self, weights: Array) -> Array:
        return jnp.concatenate([self.top.row_norms(weights), self.bottom.row_norms(weights)])

    def column_norms(self, weights: Array) -> Array:
        upper, lower = jnp.split(weights, [self.top.shape[0]])
        return jnp.maximum(self.top.column_norms(upper), self.bottom.column_norms(lower))


def stack(top: Operator, bottom: Operator) -> Operator:
    if not top.shape[0] or not bottom.shape[0]:
        return top if top.shape[0] else bottom
    if isinstance(top, Dense) and isinstance(bottom, Dense):
        return Dense(jnp.concatenate([top.array, bottom.array]))
    return Stacked(top, bottom)


def symmetric_part(matrix: Operator) -> Operator:
    """(M + Mᵀ)/2, the only part that xᵀMx sees. A function is trusted to be symmetric."""
    if isinstance(matrix, Dense):
        return Dense((matrix.array + matrix.array.T) / 2)
    if isinstance(matrix, Sparse):
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), matrix, matrix.transposed)
        return both.replace(entries=both.entries / 2)
    return matrix
