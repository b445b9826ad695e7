"""The geometry of Seidel's method: a nearest point, on the flat where some rows are tight."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg.dense.matrix import Dense
from jaxopt_lite.linalg.products import divide, dot, matvec, norm, root, vecmat
from jaxopt_lite.linalg.working_set import whitening
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.convex.scales import equilibrate


class Resolved(NamedTuple):
    """A row normal·w ≤ limit, less the mixture of a flat's own rows that comes nearest to it."""

    rest: Array  # of the normal
    shares: Array  # of the flat's rows in that mixture
    shortfall: Array  # the rest of the limit


class Flat(NamedTuple):
    """The recursion's stack: rows that hold as equalities, outermost first, zero beyond them."""

    places: Array  # in the order of insertion, so falling; −1 beyond
    basis: Array  # orthonormal rows, from the normals by Gram-Schmidt
    mixture: Array  # basis = mixture·normals
    offsets: Array  # basis·w on the flat

    @classmethod
    def whole_space(cls, size: int, dtype: Any) -> Self:
        blank = jnp.zeros((size, size), dtype)
        return cls(jnp.full(size, -1, jnp.int32), blank, blank, blank[0])

    def along(self, vector: Array) -> Array:
        """The part of a vector that lies along the flat. One pass would leave rounding across."""
        for _ in range(2):
            vector = vector - vecmat(matvec(self.basis, vector), self.basis)
        return vector

    def popped(self, place: Array) -> Self:
        """Without the rows at `place` and before it."""
        stays = self.places > place
        rest = jax.tree.map(lambda part: (part.T * stays).T, self)
        return rest._replace(places=jnp.where(stays, self.places, -1))

    def resolve(self, normal: Array, limit: Array) -> Resolved:
        overlap = matvec(self.basis, normal)
        shares, shortfall = vecmat(overlap, self.mixture), limit - dot(overlap, self.offsets)
        return Resolved(self.along(normal), shares, shortfall)

    def pushed(self, place: Array, row: Resolved) -> Self:
        """With one more row, which must not be parallel to the flat."""
        top, length = jnp.arange(self.places.size) == jnp.sum(self.places >= 0), norm(row.rest)
        return self._replace(
            places=jnp.where(top, place, self.places),
            basis=jnp.where(top[:, None], divide(row.rest, length)[None, :], self.basis),
            mixture=jnp.where(
                top[:, None], divide(top - row.shares, length)[None, :], self.mixture
            ),
            offsets=jnp.where(top, divide(row.shortfall, length), self.offsets),
        )


class Geometry(NamedTuple):
    """With x = Kᵀw: the w nearest to `target` + ω·`pull` with normals·w ≤ limits, as ω → ∞.

    A QP has no pull. An LP has no target, and ω stands in for a bounding box.
    """

    whitened: Array  # K
    normals: Array  # of length one; a last row of zeros keeps them from being empty
    limits: Array
    lengths: Array  # of the normals before that
    target: Array
    pull: Array

    @classmethod
    def of(cls, problem: Program) -> Self:
        """It only guides the search, so it has no derivative; the point gets its own afterwards."""
        problem = lax.stop_gradient(problem)
        zero = jnp.zeros_like(problem.q)
        if isinstance(problem.P, Dense):
            whitened = jnp.nan_to_num(whitening(problem.P.array), posinf=0, neginf=0)
            target, pull = -matvec(whitened, problem.q), zero
        else:
            columns = equilibrate(problem).columns
            whitened, target = jnp.diag(columns), zero
            pull = -divide(columns * problem.q, norm(columns * problem.q))
        normals = jnp.pad(jax.vmap(problem.apply, out_axes=1)(whitened), ((0, 1), (0, 0)))
        lengths = root(jnp.sum(normals**2, axis=1))
        lengths = jnp.where(lengths > 0, lengths, 1)
        limits = jnp.append(problem.limits, jnp.inf) / lengths
        return cls(whitened, normals / lengths[:, None], limits, lengths, target, pull)

    def optimum(self, flat: Flat) -> tuple[Array, Array]:
        """The best w on a flat is the first result plus ω times the second."""
        return flat.along(self.target) + vecmat(flat.offsets, flat.basis), flat.along(self.pull)
