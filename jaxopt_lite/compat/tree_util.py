"""Arithmetic on pytrees, leaf by leaf."""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import (  # noqa: F401
    tree_flatten,
    tree_leaves,
    tree_map,
    tree_reduce,
    tree_unflatten,
)
from jax.typing import ArrayLike

from jaxopt_lite.core import PyTree


def _leafwise(function: Callable[..., Array]) -> Callable[..., PyTree]:
    return lambda *trees: jax.tree.map(function, *trees)


tree_add = _leafwise(operator.add)
tree_sub = _leafwise(operator.sub)
tree_mul = _leafwise(operator.mul)
tree_div = _leafwise(operator.truediv)
tree_negative = _leafwise(operator.neg)
tree_dot = _leafwise(jnp.dot)
tree_conj = _leafwise(jnp.conj)
tree_real = _leafwise(jnp.real)
tree_imag = _leafwise(jnp.imag)
tree_zeros_like = _leafwise(jnp.zeros_like)
tree_ones_like = _leafwise(jnp.ones_like)


def _total(function: Callable[..., Array], *trees: PyTree) -> Array:
    return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(function, *trees))))


def tree_scalar_mul(scalar: ArrayLike, tree_x: PyTree) -> PyTree:
    """scalar·x."""
    return jax.tree.map(lambda leaf: scalar * leaf, tree_x)


def tree_add_scalar_mul(tree_x: PyTree, scalar: ArrayLike, tree_y: PyTree) -> PyTree:
    """x + scalar·y."""
    return tree_add(tree_x, tree_scalar_mul(scalar, tree_y))


def tree_sum(tree_x: PyTree) -> Array:
    """The sum of all entries."""
    return _total(jnp.sum, tree_x)


def tree_vdot(tree_x: PyTree, tree_y: PyTree) -> Array:
    """The inner product, with the conjugate of x."""
    return _total(lambda x, y: jnp.sum(jnp.conj(x) * y), tree_x, tree_y)


def tree_vdot_real(tree_x: PyTree, tree_y: PyTree) -> Array:
    """The real part of the inner product."""
    return tree_vdot(tree_x, tree_y).real


def tree_l2_norm(tree_x: PyTree, squared: bool = False) -> Array:
    """The Euclidean norm of all entries, or its square."""
    return tree_vdot_real(tree_x, tree_x) ** (1 if squared else 0.5)


def tree_inf_norm(tree_x: PyTree) -> Array:
    """The largest magnitude among all entries."""
    return jnp.max(jnp.array([jnp.max(jnp.abs(leaf), initial=0) for leaf in tree_leaves(tree_x)]))


def broadcast_pytrees(*trees: PyTree) -> tuple[PyTree, ...]:
    """Repeat each bare leaf among `trees` in the structure that the others share."""
    bare = [jax.tree_util.all_leaves([tree]) for tree in trees]
    full = [tree for tree, is_bare in zip(trees, bare, strict=True) if not is_bare]
    if len({jax.tree.structure(tree) for tree in full}) > 1:
        shown = " and ".join(str(jax.tree.structure(tree)) for tree in full)
        raise ValueError(f"The pytrees are {shown}; each must be one leaf or match the others.")
    pairs = zip(trees, bare, strict=True)
    return tuple(jax.tree.broadcast(t, full[0]) if is_bare and full else t for t, is_bare in pairs)


def tree_where(cond: PyTree, a: PyTree, b: PyTree) -> PyTree:
    """`jnp.where` on each leaf; any of the three may be a bare leaf."""
    return jax.tree.map(jnp.where, *broadcast_pytrees(cond, a, b))
