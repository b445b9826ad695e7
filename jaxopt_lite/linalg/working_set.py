"""Up to n independent normals in the metric of a positive definite G, added and dropped in O(n²).

This is the factorisation of Goldfarb and Idnani (1983), with their two operators in one matrix.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.dense import ldl
from jaxopt_lite.linalg.products import divide, dot, matvec, norm, root, vecmat


def inverse_factor(matrix: Array) -> Array:
    """A K with K·matrix·Kᵀ = I, for a positive definite matrix."""
    factors = ldl.factorise(matrix)
    unit_upper = factors.upper + jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.sqrt(factors.pivots)[:, None] * jax.vmap(factors.solve)(unit_upper)


class WorkingSet(NamedTuple):
    """Each row of `basis` is a slot, which is free or holds one member.

    The free rows are a G-orthonormal basis of the directions that no member's normal sees. A
    member's row is G-orthogonal to them, and has product 1 with its normal and 0 with the others.
    """

    basis: Array
    members: Array  # the constraint in each slot, or −1
    slots: Array  # the slot of each constraint, or −1

    @classmethod
    def empty(cls, factor: Array, constraints: int) -> Self:
        """`factor` is the `inverse_factor` of G."""
        members, slots = jnp.full(len(factor), -1, jnp.int32), jnp.full(constraints, -1, jnp.int32)
        return cls(factor, members, slots)

    @property
    def occupied(self) -> Array:
        return self.members >= 0

    def gather(self, vector: Array) -> Array:
        """From an entry for each constraint to one for each slot."""
        return jnp.where(self.occupied, vector[self.members], 0)

    def scatter(self, vector: Array) -> Array:
        """From an entry for each slot to one for each constraint."""
        return jnp.where(self.slots >= 0, vector[self.slots], 0)

    def decompose(self, normal: Array) -> tuple[Array, Array]:
        """A normal's coefficients on the members' normals, and its part outside their span."""
        image = matvec(self.basis, normal)
        return jnp.where(self.occupied, image, 0), jnp.where(self.occupied, 0, image)

    def add(self, constraint: Array, inside: Array, outside: Array) -> Self:
        """Add a constraint, given the two results of `decompose`; the second must not be zero."""
        slot = jnp.argmax(jnp.abs(outside)).astype(jnp.int32)
        here = jnp.arange(outside.size) == slot
        # A reflection of the free rows leaves just one of them that sees the new normal.
        length = jnp.where(outside[slot] > 0, -1, 1) * norm(outside)
        householder = outside - jnp.where(here, length, 0)
        reflected = divide(2 * vecmat(householder, self.basis), dot(householder, householder))
        row = divide(vecmat(outside, self.basis), length**2)
        rest = self.basis - householder[:, None] * reflected[None, :]
        rest -= inside[:, None] * row[None, :]
        return self._replace(
            basis=jnp.where(here[:, None], row[None, :], rest),
            members=jnp.where(here, constraint, self.members),
            slots=jnp.where(jnp.arange(self.slots.size) == constraint, slot, self.slots),
        )

    def drop(self, slot: Array, Gz: Array) -> Self:
        """Free a slot, given Gz for its row z."""
        here, row = jnp.arange(self.members.size) == slot, self.basis[slot]
        squared_norm = dot(row, Gz)
        overlap = jnp.where(self.occupied, divide(matvec(self.basis, Gz), squared_norm), 0)
        rest = self.basis - overlap[:, None] * row[None, :]
        return self._replace(
            basis=jnp.where(here[:, None], divide(row, root(squared_norm))[None, :], rest),
            members=jnp.where(here, -1, self.members),
            slots=jnp.where(self.slots == slot, -1, self.slots),
        )
