"""Products of sets."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.core import PyTree, split_like, static
from jaxopt_lite.sets.base import Boolean, Checked, Set, require_kind
from jaxopt_lite.sets.vectors import coordinatewise


def _is_part(node: object) -> bool:
    return node is None or isinstance(node, Checked)


def members(parts: PyTree) -> list[Checked]:
    """The sets or terms in a pytree of them."""
    return [part for part in jax.tree.leaves(parts, is_leaf=_is_part) if part is not None]


def map_parts(function: Callable[..., PyTree], parts: PyTree, x: PyTree, *more: PyTree) -> PyTree:
    """`function(part, its piece of x, ...)` for each set, term or `None` in `parts`."""
    structure: Any  # JAX's own type for it lacks its methods
    leaves, structure = jax.tree.flatten(parts, is_leaf=_is_part)
    try:
        pieces = [structure.flatten_up_to(tree) for tree in (x, *more)]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The parts have structure {structure} but x has {jax.tree.structure(x)}; "
            "give one for each part of x, with None where there is none."
        ) from error
    return structure.unflatten(map(function, leaves, *pieces))


def parts_intersect(parts: PyTree, lower: PyTree, upper: PyTree) -> Boolean:
    """Whether each part has a point within its share of the bounds."""
    if _is_part(parts):
        return np.True_ if parts is None else parts._intersects(lower, upper)
    intersects: Boolean = np.True_
    for row in zip(*(split_like(value, parts) for value in (parts, lower, upper)), strict=True):
        intersects = intersects & parts_intersect(*row)
    return intersects


class product(Set):
    """A different set for each part of x.

    Attributes:
        sets: A pytree prefix of x that holds sets, or `None` for a part that is free.

    Examples:
        >>> both = jl.sets.product({"mix": jl.sets.simplex(), "shift": None})
        >>> print(both.project({"mix": jnp.ones(2), "shift": jnp.ones(2)})["mix"])
        [0.5 0.5]
    """

    sets: PyTree

    def __post_init__(self) -> None:
        for part in members(self.sets):
            require_kind(part, Set, self)

    @property
    def separable(self) -> bool:
        return all(part.separable for part in members(self.sets))

    def _intersects(self, lower: PyTree, upper: PyTree) -> Boolean:
        return parts_intersect(self.sets, lower, upper)

    def project(self, x: PyTree) -> PyTree:
        return map_parts(lambda part, v: v if part is None else part.project(v), self.sets, x)


class along_axis(Set):
    """The same set for every vector along one axis of each leaf: by default, for every row.

    Examples:
        >>> print(jl.sets.along_axis(jl.sets.simplex()).project(jnp.array([[1.0, 1], [3, 0]])))
        [[0.5 0.5]
         [1.  0. ]]
    """

    set: Set
    axis: int = static(default=-1)

    def __post_init__(self) -> None:
        require_kind(self.set, Set, self)

    def project(self, x: PyTree) -> PyTree:
        return coordinatewise(lambda v: jnp.apply_along_axis(self.set.project, self.axis, v), x)
