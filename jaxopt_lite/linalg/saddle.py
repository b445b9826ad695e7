"""Saddle-point systems [[H, Rᵀ], [R, −diag(d)]] with d ≥ 0, in any back end.

Rows of R may be eliminated, which adds Rᵀdiag(d)⁻¹R to H. That makes the matrix smaller, but a
tiny d then drowns H in rounding. So the rows that stay are those that would add the most.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Struct, control
from jaxopt_lite.linalg.equilibration import Scales
from jaxopt_lite.linalg.products import divide, put
from jaxopt_lite.linalg.system import Factorisation, Inertia, Kind, Operator


class _Kept(NamedTuple):
    rows: Array  # the indices of those that stay in the matrix
    places: Array  # for each row of R, its place among those; −1 if it is eliminated


class SaddlePoint(Struct):
    reduced: Operator  # the matrix, with only the rows that stay
    R: Operator
    weights: Array | None  # 1/d on the eliminated rows, and else zero; None if all stay
    kept: _Kept | None  # None if all rows stay, or none

    @classmethod
    def of(cls, H: Operator, R: Operator, d: Array, most_rows: int, equalities: int = 0) -> Self:
        """At most `most_rows` stay, and among them the first `equalities`."""
        if most_rows >= d.size > 0:
            return cls(H.bordered(R, -d), R, None, None)
        weights, kept = divide(1, d), None
        if most_rows and d.size:
            kept = _largest(weights * _squared_norms(R, d), most_rows, equalities)
            weights = jnp.where(kept.places < 0, weights, 0)
        H = H.plus_product(R.scaled(weights, None), R)
        if kept is not None:
            H = H.bordered(R.selected(kept.rows), -d[kept.rows])
        return cls(H, R, weights, kept)

    def reduce(self, top: Array, bottom: Array) -> Array:
        """One vector with an entry for each row of `reduced`."""
        if self.kept is None and self.weights is not None:
            return top
        return jnp.concatenate([top, bottom if self.kept is None else bottom[self.kept.rows]])

    def shifted(self, top: Array, bottom: Array) -> Self:
        """With more on the diagonal. `bottom` must be zero on rows that may be eliminated."""
        return self.replace(reduced=self.reduced.shifted(self.reduce(top, bottom)))

    def equilibration(self, curvature: Array) -> Scales:
        """Given the natural size of the entries of H, were the rows of size one."""
        n, diagonal = self.R.shape[1], jnp.abs(self.reduced.diagonal())
        squares = _squared_norms(self.R, diagonal) / curvature
        scale = lax.rsqrt(jnp.maximum(diagonal, self.reduce(jnp.full(n, curvature), squares)))
        return Scales(scale, scale)

    def factorise(self, kind: Kind, scales: Scales | None = None) -> "SaddleFactorisation":
        """`kind` and `scales` are those of `reduced`."""
        return SaddleFactorisation(self, self.reduced.factorise(kind, scales))


class SaddleFactorisation(NamedTuple):
    system: SaddlePoint
    reduced: Factorisation

    def solve(self, top: Array, bottom: Array, refinements: int = 0) -> tuple[Array, Array]:
        R, weights, kept = self.system.R, self.system.weights, self.system.kept
        if weights is not None:
            top = top + R.rmatvec(weights * bottom)
        both = self.reduced.solve(self.system.reduce(top, bottom), refinements)
        x, y = both[: top.size], both[top.size :]
        if weights is None:
            return x, y
        eliminated = weights * (R.matvec(x) - bottom)
        if kept is None:
            return x, eliminated
        return x, jnp.where(kept.places < 0, eliminated, y[kept.places])

    def inertia(self) -> Inertia:
        """Of the whole matrix: each eliminated row has a negative pivot."""
        positive, negative = self.reduced.inertia()
        return Inertia(positive, negative + sum(self.system.R.shape) - self.system.reduced.shape[0])


def _squared_norms(R: Operator, like: Array) -> Array:
    return R.entrywise(jnp.square).matvec(jnp.ones(R.shape[1], like.dtype))


def _largest(values: Array, count: int, first: int) -> _Kept:
    """The `first` rows, and those with the largest of some values ≥ 0, up to `count` in all."""
    index = jnp.arange(values.size)

    def keep(place: Array, kept: _Kept) -> _Kept:
        row = jnp.argmax(jnp.where(kept.places < 0, values, -1))
        return _Kept(put(kept.rows, place, row), put(kept.places, row, place))

    start = _Kept(index[:count], jnp.where(index < first, index, -1))
    return control.fori_loop(first, count, keep, start)
