"""Matrices that are touched only through products, and solved by Krylov methods."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, control, static
from jaxopt_lite.linalg.iterative import krylov, refinement
from jaxopt_lite.linalg.products import Map, divide, max_norm, norm, root
from jaxopt_lite.linalg.system import Fuser, Iterations, Kind, Operator

# Random products that estimate the size of a function's entries, to within a small factor.
_PROBES = 8


class Krylov(NamedTuple):
    """Conjugate gradients on a definite or semidefinite matrix, and else GMRES."""

    product: Map
    kind: Kind
    iterations: Iterations

    def solve(self, rhs: Array) -> Array:
        if self.kind in (Kind.DEFINITE, Kind.SEMIDEFINITE):
            return self.truncated(rhs).x
        (rtol, limit, precondition, restart), size = self.iterations, max_norm(rhs)
        right, cycles = precondition or (lambda v: v), -(-limit // restart)
        x = krylov.gmres(lambda v: self.product(right(v)), divide(rhs, size), rtol, cycles, restart)
        return size * right(x)

    def truncated(self, rhs: Array) -> krylov.CGState:
        """Conjugate gradients, which stop at a direction of negative curvature."""
        # The right-hand side has size 1, so that squared norms cannot overflow.
        (rtol, limit, precondition, _), size = self.iterations, max_norm(rhs)
        end = krylov.cg(self.product, divide(rhs, size), rtol, limit, precondition)
        return end._replace(x=size * end.x)


class MatrixFree(Operator):
    """What follows from `matvec` and `rmatvec` alone."""

    def _between(self, left: Map, right: Map) -> "Function":
        """left∘M∘right, for two maps that are their own transposes."""
        return Function(
            lambda x: left(self.matvec(right(x))),
            self.shape,
            lambda y: right(self.rmatvec(left(y))),
        )

    def scaled(self, rows: Array | None, columns: Array | None) -> Operator:
        return self._between(
            lambda y: y if rows is None else rows * y,
            lambda x: x if columns is None else columns * x,
        )

    def masked(self, rows: Array | None, columns: Array | None) -> Operator:
        return self._between(
            lambda y: y if rows is None else jnp.where(rows, y, 0),
            lambda x: x if columns is None else jnp.where(columns, x, 0),
        )

    def shifted(self, diagonal: Scalar) -> Operator:
        return Function(lambda x: self.matvec(x) + diagonal * x, self.shape)

    def factors(self, kind: Kind, iterations: Iterations | None) -> Krylov:
        assert iterations is not None
        return Krylov(self.matvec, kind, iterations)


class Function(MatrixFree):
    """A linear function. Unless it is given, its transpose comes from autodiff."""

    function: Map
    dimensions: tuple[int, int] = static()
    transpose: Map | None = None
    symmetric: bool = static(default=False)

    @classmethod
    def square(cls, function: Map, order: int) -> Self:
        return cls(function, (order, order))

    @property
    def shape(self) -> tuple[int, int]:
        return self.dimensions

    def matvec(self, x: Array) -> Array:
        return self.function(x).astype(x.dtype)

    def rmatvec(self, y: Array) -> Array:
        if self.transpose is not None:
            return self.transpose(y)
        origin = control.vary(jnp.zeros(self.shape[1], y.dtype), control.varying_axes(y))
        return jax.vjp(self.matvec, origin)[1](y)[0]

    def magnitudes(self) -> Operator:
        return _EstimatedMagnitudes(self)

    def row_norms(self, weights: Array) -> Array:
        return _estimate_norms(self.matvec, weights)

    def column_norms(self, weights: Array) -> Array:
        return _estimate_norms(self.rmatvec, weights)

    def factorise_checked(self, like: Array, fuse: Fuser) -> refinement.CheckedKrylov:
        assert self.transpose is not None
        return refinement.CheckedKrylov.of(self, self.transpose, like, self.symmetric)


class _EstimatedMagnitudes(Operator):
    """Stands for |M|: each entry of a product is the typical size of the entries of M's own."""

    matrix: Function

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def matvec(self, x: Array) -> Array:
        return _estimate_magnitudes(self.matrix.matvec, x)

    def rmatvec(self, y: Array) -> Array:
        return _estimate_magnitudes(self.matrix.rmatvec, y)


def _estimate_magnitudes(product: Map, vector: Array) -> Array:
    # Irregular signs keep the terms of a row from cancelling.
    result = product(vector * jnp.sign(jnp.sin(jnp.arange(vector.size, dtype=vector.dtype) ** 1.5)))
    return jnp.abs(result) + norm(result) / max(result.size, 1) ** 0.5


def _estimate_norms(product: Map, weights: Array) -> Array:
    noise = jax.random.normal(jax.random.key(0), (_PROBES, weights.size), weights.dtype)
    return root(jnp.mean(jax.vmap(product)(noise * weights) ** 2, axis=0))
