"""Matrices that are touched only through products: dense, sparse, or known as a function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.struct import Struct, static
from jaxopt_lite.linalg.products import matvec, norm, root, vecmat

# Random products that estimate the size of a function's entries, to within a small factor.
_PROBES = 8


class Operator(Struct):
    """A real matrix M."""

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def matvec(self, x: Array) -> Array:
        """Mx."""
        raise NotImplementedError

    def rmatvec(self, y: Array) -> Array:
        """Mᵀy."""
        raise NotImplementedError

    def magnitudes(self) -> "Operator":
        """The matrix of absolute values, or an estimate of it that is as good as a scale."""
        raise NotImplementedError

    def row_norms(self, weights: Array) -> Array:
        """The largest |Mᵢⱼ|·weightⱼ in each row; an estimate for a function."""
        raise NotImplementedError

    def column_norms(self, weights: Array) -> Array:
        """The largest weightᵢ·|Mᵢⱼ| in each column; an estimate for a function."""
        raise NotImplementedError


class Dense(Operator):
    array: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[-2], self.array.shape[-1]

    def matvec(self, x: Array) -> Array:
        return matvec(self.array, x)

    def rmatvec(self, y: Array) -> Array:
        return vecmat(y, self.array)

    def magnitudes(self) -> Operator:
        return Dense(jnp.abs(self.array))

    def row_norms(self, weights: Array) -> Array:
        return jnp.max(jnp.abs(self.array) * weights[None, :], axis=1, initial=0)

    def column_norms(self, weights: Array) -> Array:
        return jnp.max(jnp.abs(self.array) * weights[:, None], axis=0, initial=0)


class Sparse(Operator):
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

    def magnitudes(self) -> Operator:
        return self.replace(entries=jnp.abs(self.entries))

    def row_norms(self, weights: Array) -> Array:
        terms = jnp.abs(self._terms(weights))
        return jnp.maximum(jax.ops.segment_max(terms, self.rows, self.shape[0]), 0)

    def column_norms(self, weights: Array) -> Array:
        return self.transposed.row_norms(weights)


class Function(Operator):
    """A linear function that is a pytree. Its transpose comes from autodiff."""

    function: Any
    dimensions: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.dimensions

    def matvec(self, x: Array) -> Array:
        return self.function(x).astype(x.dtype)

    def rmatvec(self, y: Array) -> Array:
        origin = control.vary(jnp.zeros(self.shape[1], y.dtype), control.varying_axes(y))
        return jax.vjp(self.matvec, origin)[1](y)[0]

    def magnitudes(self) -> Operator:
        return _Typical(self)

    def row_norms(self, weights: Array) -> Array:
        return _probe(self.matvec, weights)

    def column_norms(self, weights: Array) -> Array:
        return _probe(self.rmatvec, weights)


class _Typical(Operator):
    """Stands for |M|: each entry of a product is the typical size of the entries of M's own."""

    of: Function

    @property
    def shape(self) -> tuple[int, int]:
        return self.of.shape

    def matvec(self, x: Array) -> Array:
        return _typical(self.of.matvec, x)

    def rmatvec(self, y: Array) -> Array:
        return _typical(self.of.rmatvec, y)


def _typical(product: Callable[[Array], Array], vector: Array) -> Array:
    # Irregular signs keep the terms of a row from cancelling.
    result = product(vector * jnp.sign(jnp.sin(jnp.arange(vector.size, dtype=vector.dtype) ** 1.5)))
    return jnp.abs(result) + norm(result) / max(result.size, 1) ** 0.5


def _probe(product: Callable[[Array], Array], weights: Array) -> Array:
    noise = jax.random.normal(jax.random.key(0), (_PROBES, weights.size), weights.dtype)
    return root(jnp.mean(jax.vmap(product)(noise * weights) ** 2, axis=0))


class Stacked(Operator):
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
