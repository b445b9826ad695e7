"""The geometry of Seidel's method: a nearest point, on the affine subspace of some active rows."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg import divide, dot, matvec, norm, or_one, root, vecmat
from jaxopt_lite.linalg.working_set import inverse_factor
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.convex.scales import equilibrate


class ReducedRow(NamedTuple):
    """A row normal·w ≤ rhs, less the combination of a flat's own rows that is nearest to it."""

    normal: Array
    coefficients: Array  # of that combination
    rhs: Array


class Flat(NamedTuple):
    """The recursion's stack: rows that hold as equalities, outermost first, zero beyond them."""

    places: Array  # in the order of insertion, so falling; −1 beyond
    basis: Array  # orthonormal rows, from the normals by Gram-Schmidt
    transform: Array  # basis = transform·normals
    offsets: Array  # basis·w on the flat

    def project(self, vector: Array) -> Array:
        """The part of a vector that lies along the flat. One pass would leave rounding across."""
        for _ in range(2):
            vector = vector - vecmat(matvec(self.basis, vector), self.basis)
        return vector

    def popped(self, place: Array) -> Self:
        """Without the rows at `place` and before it."""
        stays = self.places > place
        rest = jax.tree.map(lambda part: (part.T * stays).T, self)
        return rest._replace(places=jnp.where(stays, self.places, -1))

    def reduce(self, normal: Array, rhs: Array) -> ReducedRow:
        overlap = matvec(self.basis, normal)
        coefficients, rhs = vecmat(overlap, self.transform), rhs - dot(overlap, self.offsets)
        return ReducedRow(self.project(normal), coefficients, rhs)

    def pushed(self, place: Array, row: ReducedRow) -> Self:
        """With one more row, which must not be parallel to the flat."""
        top, length = jnp.arange(self.places.size) == jnp.sum(self.places >= 0), norm(row.normal)
        return self._replace(
            places=jnp.where(top, place, self.places),
            basis=jnp.where(top[:, None], divide(row.normal, length)[None, :], self.basis),
            transform=jnp.where(
                top[:, None], divide(top - row.coefficients, length)[None, :], self.transform
            ),
            offsets=jnp.where(top, divide(row.rhs, length), self.offsets),
        )


class Geometry(NamedTuple):
    """With x = Kᵀw: the w nearest to `target` + ω·`descent` with normals·w ≤ rhs, as ω → ∞.

    In a QP `descent` is zero. In an LP `target` is, and ω stands in for a bounding box.
    """

    K: Array  # KPKᵀ = I in a QP, and the column scales in an LP
    normals: Array  # of length one; a last row of zeros keeps them from being empty
    rhs: Array
    lengths: Array  # of the normals before that
    target: Array
    descent: Array

    @classmethod
    def of(cls, problem: Program) -> Self:
        """It only guides the search, so it has no derivative; the point gets its own afterwards."""
        problem = lax.stop_gradient(problem)
        zero = jnp.zeros_like(problem.q)
        if problem.P is not None:
            K = jnp.nan_to_num(inverse_factor(problem.P.dense()), posinf=0, neginf=0)
            target, descent = -matvec(K, problem.q), zero
        else:
            columns = equilibrate(problem).columns
            K, target = jnp.diag(columns), zero
            descent = -divide(columns * problem.q, norm(columns * problem.q))
        normals = jnp.pad(jax.vmap(problem.apply, out_axes=1)(K), ((0, 1), (0, 0)))
        lengths = or_one(root(jnp.sum(normals**2, axis=1)))
        rhs = jnp.append(problem.rhs, jnp.inf) / lengths
        return cls(K, normals / lengths[:, None], rhs, lengths, target, descent)

    def optimum(self, flat: Flat) -> tuple[Array, Array]:
        """The best w on a flat is the first result plus ω times the second."""
        nearest = flat.project(self.target) + vecmat(flat.offsets, flat.basis)
        return nearest, flat.project(self.descent)
