"""Parameters given as scalars, arrays or pytree prefixes, fitted to a variable."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxopt_lite.core.checks import is_concrete
from jaxopt_lite.core.struct import PyTree, UserValue


def inexact(leaf: UserValue) -> Array:
    """`leaf` as a floating or complex array; integers become floats."""
    leaf = jnp.asarray(leaf)
    return leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(float)


def broadcast_like(value: PyTree, x: PyTree, name: str, default: float | None = None) -> PyTree:
    """Spread `value` over `x`, giving a pytree with the structure, shapes and precision of `x`.

    Args:
        value: A scalar, an array, or a pytree prefix of `x` that holds those. A list of numbers
            stands for an array. Real values stay real where `x` is complex.
        x: A pytree of arrays.
        name: What errors call `value`.
        default: What `None` stands for, anywhere in `value`. Without it `None` is an error.
    """
    if x is None:
        return None
    if _is_leaf(x):
        return _fit_leaf(value, inexact(x), name, default)
    parts, structure = jax.tree_util.tree_flatten_with_path(x, is_leaf=lambda node: node is not x)
    if _is_leaf(value):
        values = [value] * len(parts)
    else:
        values, given = _children(value)
        if given != _children(x)[1] and not (_is_list(value, x) and len(value) == len(x)):
            raise ValueError(
                f"{name} has structure {jax.tree.structure(value)} but x has "
                f"{jax.tree.structure(x)}; give a scalar, or a pytree that is a prefix of x."
            )
    fitted = (
        broadcast_like(item, part, name + jax.tree_util.keystr(path), default)
        for item, (path, part) in zip(values, parts, strict=True)
    )
    return jax.tree.unflatten(structure, fitted)


def aligned(*values: PyTree) -> list[tuple[PyTree, ...]]:
    """The leaves of several prefixes of one unknown pytree, matched up. `None` is a leaf.

    Known values come back as NumPy arrays, so that comparing them gives an answer under `jit`.
    """
    nodes = [value for value in values if not _is_leaf(value)]
    if not nodes:
        convert = np.asarray if is_concrete(values) else jnp.asarray
        return [tuple(None if value is None else convert(value) for value in values)]
    count = len(_children(nodes[0])[0])

    def split(value: PyTree) -> list[PyTree]:
        if not _is_leaf(value):
            return _children(value)[0]
        # An array beside a list of as many numbers: both stand for one leaf.
        beside_list = _is_list(*nodes) and np.ndim(value) == _depth(nodes[0])
        return list(value) if beside_list and len(value) == count else [value] * count

    columns = [split(value) for value in values]
    if any(len(column) != count for column in columns):
        structures = " and ".join(str(jax.tree.structure(node)) for node in nodes)
        raise ValueError(f"Parameters with structures {structures} cannot fit the same x.")
    return [leaves for row in zip(*columns, strict=True) for leaves in aligned(*row)]


def split_like(value: PyTree, node: PyTree) -> list[PyTree]:
    """The share of a prefix `value` that goes to each child of `node`."""
    count = len(_children(node)[0])
    shares = [value] * count if _is_leaf(value) else _children(value)[0]
    if len(shares) != count:
        raise ValueError(f"{jax.tree.structure(value)} does not have the {count} parts of x.")
    return shares


def everywhere(test: Callable[..., Array], *values: PyTree) -> Array | np.bool_:
    """Whether `test` holds at every entry of the `aligned` values that are not `None`."""
    results = [test(*row).all() for row in aligned(*values) if all(v is not None for v in row)]
    return functools.reduce(operator.and_, results, np.True_)


def _is_leaf(node: PyTree) -> bool:
    return node is None or jax.tree_util.all_leaves([node])


def _is_list(*nodes: PyTree) -> bool:
    return all(type(node) in (list, tuple) for node in nodes)


def _depth(node: PyTree) -> int:
    """The rank of the array that nested lists stand for."""
    if _is_list(node):
        return 1 + (_depth(node[0]) if node else 0)
    return np.ndim(node) if _is_leaf(node) else 0


def _children(node: PyTree) -> tuple[list[PyTree], PyTreeDef]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def _fit_leaf(value: PyTree, leaf: Array, name: str, default: float | None) -> Array:
    def numbers(item: PyTree) -> PyTree:
        if _is_list(item):
            return [numbers(entry) for entry in item]
        if not _is_leaf(item) or (item is None and default is None):
            raise ValueError(
                f"{name} holds {item!r} where x has an array of shape {leaf.shape}; "
                "give a number, an array or a list of numbers."
            )
        return default if item is None else item

    value = numbers(value)
    is_complex = any(jnp.iscomplexobj(item) for item in jax.tree.leaves(value))
    if is_complex and not jnp.iscomplexobj(leaf):
        raise ValueError(f"{name} is complex but x is real; make x complex, or {name} real.")
    array = jnp.asarray(value, leaf.dtype if is_complex else jnp.finfo(leaf.dtype).dtype)
    trailing = zip(array.shape[::-1], leaf.shape[::-1], strict=False)
    if array.ndim > leaf.ndim or any(size not in (1, needed) for size, needed in trailing):
        raise ValueError(
            f"{name} has shape {array.shape} but x has shape {leaf.shape} there; "
            f"give a scalar, or an array that broadcasts to {leaf.shape}."
        )
    return jnp.broadcast_to(array, leaf.shape)
