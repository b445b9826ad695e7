"""Pytrees that hold anything: numbers are traced, and the rest shapes the program."""

from collections.abc import Hashable

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxopt_lite.backend.internals import Value
from jaxopt_lite.core import PyTree, Struct, UserValue, static


class ByIdentity:
    """Makes any object hashable, equal only to itself."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.value is other.value


def hashable(value: object) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


def _is_traced(leaf: UserValue) -> bool:
    # Python integers and booleans stay as they are, because users use them as shapes and flags.
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex)


def table_as_array(leaf: UserValue) -> UserValue:
    """A column or frame of numbers, as of pandas, as an array; anything else as it is."""
    if not hasattr(type(leaf), "to_numpy") or not hasattr(leaf, "__array__"):
        return leaf
    array = np.asarray(leaf)
    return array if _is_traced(array) else leaf


class Mixed(Struct):
    """A pytree split so that `jit` accepts it, even with strings and functions among its leaves."""

    arrays: list[Value]
    rest: tuple[tuple[type, Hashable] | None, ...] = static()  # None in the place of an array
    structure: PyTreeDef = static()

    @classmethod
    def of(cls, tree: PyTree) -> "Mixed":
        leaves, structure = jax.tree.flatten(tree)
        rest = tuple(None if _is_traced(leaf) else (type(leaf), hashable(leaf)) for leaf in leaves)
        return cls([leaf for leaf in leaves if _is_traced(leaf)], rest, structure)

    @property
    def tree(self) -> PyTree:
        return self.rebuild(self.arrays)

    def rebuild(self, arrays: list[Value]) -> PyTree:
        """The pytree with `arrays` in the place of its own."""
        remaining = iter(arrays)
        leaves = [next(remaining) if entry is None else entry[1] for entry in self.rest]
        return self.structure.unflatten(
            leaf.value if isinstance(leaf, ByIdentity) else leaf for leaf in leaves
        )
