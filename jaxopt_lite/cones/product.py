"""Many cones side by side, in a fixed order that lets equal ones share their code."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxopt_lite.cones.base import Cone, Scaling, SymmetricCone
from jaxopt_lite.cones.polyhedral import nonnegative, zero

_Result = TypeVar("_Result")
_Scalings = list[Scaling] | None


@dataclasses.dataclass(frozen=True)
class Product:
    """The cone K of `zeros` zero entries, then groups of equal curved cones, then an orthant."""

    zeros: int
    groups: tuple[tuple[SymmetricCone, int], ...]  # each cone with the number of its copies
    orthant: int

    @classmethod
    def sort(cls, cones: Sequence[Cone]) -> tuple["Product", np.ndarray]:
        """The product of `cones`, and for each of its entries the position in their own order."""
        flat: dict[type[Cone], list[int]] = {zero: [], nonnegative: []}
        curved: dict[SymmetricCone, list[int]] = {}
        start = 0
        for cone in filter(lambda cone: cone.size, cones):
            rows = (
                curved.setdefault(cone, []) if isinstance(cone, SymmetricCone) else flat[type(cone)]
            )
            rows.extend(range(start, start + cone.size))
            start += cone.size
        zeros, orthant = flat[zero], flat[nonnegative]
        groups = tuple((cone, len(rows) // cone.size) for cone, rows in curved.items())
        order = np.array([*zeros, *(i for rows in curved.values() for i in rows), *orthant], int)
        return cls(len(zeros), groups, len(orthant)), order

    @property
    def size(self) -> int:
        return self.zeros + sum(cone.size * count for cone, count in self.groups) + self.orthant

    @property
    def is_zero(self) -> Array:
        """Marks the entries of the zero cone."""
        return jnp.arange(self.size) < self.zeros

    @property
    def is_orthant(self) -> Array:
        return jnp.arange(self.size) >= self.size - self.orthant

    def blocks(self, v: Array) -> list[Array]:
        """For each group, its part of v, with one row for each cone."""
        start, parts = self.zeros, []
        for cone, count in self.groups:
            parts.append(v[start : start + count * cone.size].reshape(count, cone.size))
            start += count * cone.size
        return parts

    def each(
        self, function: Callable[..., _Result], *vectors: Array, scalings: _Scalings = None
    ) -> list[_Result]:
        """`function(cone, *parts)` on each curved cone: a stack of results for each group.

        `scalings` comes from an earlier call; its entry is passed last.
        """
        columns = [*map(self.blocks, vectors), *([] if scalings is None else [scalings])]
        return [
            jax.vmap(lambda *a, cone=cone: function(cone, *a))(*parts)
            for (cone, _), parts in zip(self.groups, zip(*columns, strict=True), strict=True)
        ]

    def map(
        self,
        flat: Array,
        function: Callable[..., Array],
        *vectors: Array,
        scalings: _Scalings = None,
    ) -> Array:
        """The vector that is `function` on each curved cone, as in `each`, and `flat` elsewhere."""
        if not self.groups:
            return flat
        curved = map(jnp.ravel, self.each(function, *vectors, scalings=scalings))
        return jnp.concatenate([flat[: self.zeros], *curved, flat[self.size - self.orthant :]])

    def project(self, v: Array) -> Array:
        """The nearest point of K."""
        flat = jnp.where(self.is_zero | (v <= 0), 0, v)
        return self.map(flat, lambda cone, part: cone.project(part), v)

    def project_dual(self, v: Array) -> Array:
        """The nearest point of the dual cone, in which the entries of the zero cone are free."""
        flat = jnp.where(~self.is_zero & (v <= 0), 0, v)
        return self.map(flat, lambda cone, part: cone.project(part), v)

    def reduce_per_cone(self, v: Array, reduce: Callable[[Array], Array] = jnp.max) -> Array:
        """v with one common value in each curved cone, as a scaling must have to preserve K."""
        return self.map(v, lambda _, part: jnp.full_like(part, reduce(part)), v)

    def identity(self, dtype: DTypeLike) -> Array:
        """The e of the central path s∘z = μe."""
        flat = self.is_orthant.astype(dtype)
        return self.map(flat, lambda cone, _: cone.identity(dtype), flat)

    def multiply(self, u: Array, v: Array) -> Array:
        """The Jordan product u∘v."""
        return self.map(u * v, lambda cone, a, b: cone.multiply(a, b), u, v)

    def map_eigenvalues(self, function: Callable[[Array], Array], v: Array) -> Array:
        return self.map(function(v), lambda cone, part: cone.map_eigenvalues(function, part), v)
