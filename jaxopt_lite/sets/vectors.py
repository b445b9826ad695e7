"""A variable x as one vector or leaf by leaf, and parameters fitted to it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxopt_lite.core import PyTree, UserValue, broadcast_like, inexact


def require_real(x: PyTree, owner: object) -> None:
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x)):
        raise TypeError(
            f"{type(owner).__name__} needs a real x but got a complex one; "
            "hold the real and imaginary parts as separate arrays."
        )


def require_square(leaf: Array, owner: object) -> None:
    if leaf.ndim < 2 or leaf.shape[-1] != leaf.shape[-2]:
        name = type(owner).__name__
        raise ValueError(f"{name} needs square matrices but x has shape {leaf.shape}.")


def flatten(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """All of `x` as one vector, and the way back."""
    return ravel_pytree(jax.tree.map(inexact, x))


def flat_like(value: PyTree, x: PyTree, name: str, default: float | None = None) -> Array:
    """A parameter with one entry for each entry of `flatten(x)`."""
    return ravel_pytree(broadcast_like(value, x, name, default))[0]


def scalar_like(value: UserValue, like: Array, name: str) -> Array:
    """A parameter that must be one real number, in the precision of `like`."""
    if isinstance(value, dict | list | tuple) or value is None or jnp.ndim(value):
        shapes = jax.tree.map(jnp.shape, value)
        raise ValueError(f"{name} must be a scalar but has shape {shapes}; use vmap for a batch.")
    return jnp.asarray(value, jnp.finfo(like.dtype).dtype)


def matrix_like(value: ArrayLike, flat: Array, name: str) -> Array:
    """A parameter that must be a matrix, or one row, that acts on the vector `flat`."""
    matrix = jnp.atleast_2d(jnp.asarray(value, flat.dtype))
    if matrix.shape[1:] != flat.shape:
        raise ValueError(
            f"{name} has shape {matrix.shape} but x has {flat.size} entries; "
            f"{name} must have {flat.size} columns."
        )
    return matrix


def coordinatewise(function: Callable[..., Array], x: PyTree, **parameters: PyTree) -> PyTree:
    """`function(leaf, *parameters)` on each leaf, with the parameters spread over `x`."""
    spread = [broadcast_like(value, x, name) for name, value in parameters.items()]
    return jax.tree.map(lambda leaf, *rest: function(inexact(leaf), *rest), x, *spread)


def sum_entries(tree: PyTree) -> Array:
    return jnp.asarray(sum((jnp.sum(leaf) for leaf in jax.tree.leaves(tree)), 0.0))


def zero_like(x: PyTree) -> Array:
    """A real scalar zero in the precision of `x`."""
    return jnp.zeros((), jnp.finfo(jnp.result_type(0.0, *jax.tree.leaves(x))).dtype)
