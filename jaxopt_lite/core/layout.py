"""Users see pytrees of real or complex arrays; methods see one real vector."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial, PyTreeDef
from jax.typing import DTypeLike

from jaxopt_lite.backend.internals import Tracer
from jaxopt_lite.core.struct import PyTree, UserValue


def as_floats(tree: PyTree, name: str = "x0") -> PyTree:
    """Make every leaf a floating or complex array. A list of numbers becomes one array."""

    def is_numbers(node: PyTree) -> bool:
        if type(node) is list:
            return bool(node) and all(map(is_numbers, node))
        # Under `jit`, Python numbers arrive as weakly typed tracers.
        traced_number = isinstance(node, Tracer) and node.weak_type and not node.shape
        return isinstance(node, int | float | complex | np.number) or traced_number

    def convert(leaf: UserValue) -> Array | Partial:
        if callable(leaf):
            # Such as a module's activation. Wrapped, it is a pytree with no leaves.
            return Partial(leaf)
        try:
            array = leaf if isinstance(leaf, Array) else jnp.asarray(leaf)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} holds {leaf!r}; it must be a pytree of numbers and arrays. "
                "Pass anything else through `args`."
            ) from error
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            return array.astype(jnp.result_type(float))
        if jnp.finfo(array.dtype).bits < 32:
            raise TypeError(f"{name} has dtype {array.dtype}, too coarse to solve in; use float32.")
        return array.astype(array.dtype) if array.weak_type else array

    return jax.tree.map(convert, tree, is_leaf=is_numbers)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree sits in a flat real vector.

    A complex leaf takes two slices, its real parts and then its imaginary parts, so the
    gradient of a real function needs no conjugate.
    """

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        """The layout of a pytree of arrays, or of anything with `shape` and `dtype`."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(tuple(leaf.shape) for leaf in leaves)
        return cls(structure, shapes, tuple(np.dtype(leaf.dtype) for leaf in leaves))

    @property
    def sizes(self) -> list[int]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [math.prod(shape) * (2 if dtype.kind == "c" else 1) for shape, dtype in pairs]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def dtype(self) -> np.dtype:
        """The vector's dtype: the widest real dtype among the leaves that hold numbers."""
        return max(self._real_dtypes(), key=lambda dtype: dtype.itemsize)

    @property
    def eps(self) -> float:
        """The precision of the narrowest leaf, which limits the whole problem."""
        return max(float(np.finfo(dtype).eps) for dtype in self._real_dtypes())

    @property
    def has_complex(self) -> bool:
        return any(dtype.kind == "c" for dtype in self.dtypes)

    def _real_dtypes(self) -> list[np.dtype]:
        pairs = zip(self.dtypes, self.sizes, strict=True)
        found = [np.finfo(dtype).dtype for dtype, size in pairs if size and dtype.kind in "fc"]
        return found or [jnp.result_type(float)]

    def flatten(self, tree: PyTree, dtype: DTypeLike | None = None) -> Array:
        dtype = dtype or self.dtype
        parts = []
        for leaf, original in zip(self.structure.flatten_up_to(tree), self.dtypes, strict=True):
            leaf = leaf if isinstance(leaf, Array) and leaf.ndim == 1 else jnp.ravel(leaf)
            parts += [jnp.real(leaf), jnp.imag(leaf)] if original.kind == "c" else [leaf]
        parts = [part if part.dtype == dtype else part.astype(dtype) for part in parts]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts or [jnp.zeros(0, dtype)])

    def unflatten(self, vector: Array) -> PyTree:
        """Rebuild the pytree. Leading axes of `vector` lead every leaf."""
        sizes = self.sizes
        parts = lax.split(vector, sizes, vector.ndim - 1) if len(sizes) > 1 else [vector]
        leaves = []
        for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=False):
            if dtype.kind == "c":
                part = lax.complex(*jnp.split(part, 2, axis=-1))
            leaves.append(part.reshape(vector.shape[:-1] + shape).astype(dtype))
        return self.structure.unflatten(leaves)

    def on_vectors(self, function: Callable[[PyTree], PyTree]) -> Callable[[Array], Array]:
        """A function from pytrees to pytrees, as one from vectors to vectors."""
        return lambda vector: self.flatten(function(self.unflatten(vector)), vector.dtype)
