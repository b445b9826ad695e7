"""Arithmetic on variables whose derivatives stay finite at zero and one-sided at ties."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxopt_lite.core.broadcast import broadcast_like, inexact
from jaxopt_lite.core.struct import PyTree


def require_real(x: PyTree, owner: object) -> None:
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x)):
        raise TypeError(
            f"{type(owner).__name__} needs a real x but got a complex one; "
            "hold the real and imaginary parts as separate arrays."
        )


def flatten(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """All of `x` as one vector, and the way back."""
    return ravel_pytree(jax.tree.map(inexact, x))


def flat_like(value: PyTree, x: PyTree, name: str, default: float | None = None) -> Array:
    """A parameter with one entry for each entry of `flatten(x)`."""
    return ravel_pytree(broadcast_like(value, x, name, default))[0]


def scalar_like(value: Any, like: Array, name: str) -> Array:
    """A parameter that must be one real number, in the precision of `like`."""
    if isinstance(value, dict | list | tuple) or value is None or jnp.ndim(value):
        shapes = jax.tree.map(jnp.shape, value)
        raise ValueError(f"{name} must be a scalar but has shape {shapes}; use vmap for a batch.")
    return jnp.asarray(value, jnp.finfo(like.dtype).dtype)


def coordinatewise(function: Callable[..., Array], x: PyTree, **parameters: PyTree) -> PyTree:
    """`function(leaf, *parameters)` on each leaf, with the parameters spread over `x`."""
    spread = [broadcast_like(value, x, name) for name, value in parameters.items()]
    return jax.tree.map(lambda leaf, *rest: function(inexact(leaf), *rest), x, *spread)


def sum_entries(tree: PyTree) -> Array:
    return jnp.asarray(sum((jnp.sum(leaf) for leaf in jax.tree.leaves(tree)), 0.0))


def square(x: Array) -> Array:
    """|x|², smooth at zero for complex `x` too."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def nonzero(x: Array) -> Array:
    """`x` with ones for its zeros, to divide by."""
    return jnp.where(x == 0, 1, x)


def root(x: Array) -> Array:
    """√x, with every derivative zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(nonzero(x)))


def magnitude(x: Array) -> Array:
    """|x|, with every derivative zero at zero."""
    return jnp.where(x == 0, 0, jnp.abs(nonzero(x)))


def phase(x: Array) -> Array:
    """x / |x|, and zero at zero."""
    return x / jnp.abs(nonzero(x)) if jnp.iscomplexobj(x) else jnp.sign(x)


def norm(x: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """‖x‖₂ without overflow, with every derivative zero at zero. An `axis` is kept."""
    keep = axis is not None
    unit = nonzero(jnp.max(jnp.abs(lax.stop_gradient(x)), axis, keepdims=keep, initial=0))
    return unit * root(jnp.sum(square(x * (1 / unit)), axis, keepdims=keep))


def clip(x: Array, lower: Array | float, upper: Array | float) -> Array:
    """Unlike `jnp.clip`, which halves the derivative at a tie, this gives it all to the bound."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def positive_part(x: Array) -> Array:
    return jnp.where(x <= 0, 0, x)


def soft_threshold(x: Array, threshold: Array) -> Array:
    """Move `x` towards zero by `threshold`, stopping there."""
    # A zero threshold is the identity, whose derivative is one at zero too.
    return jnp.where((jnp.abs(x) <= threshold) & (threshold > 0), 0, x - threshold * phase(x))


def zero_like(x: PyTree) -> Array:
    """A real scalar zero in the precision of `x`."""
    return jnp.zeros((), jnp.finfo(jnp.result_type(0.0, *jax.tree.leaves(x))).dtype)


def matrix_like(value: Any, flat: Array, name: str) -> Array:
    """A parameter that must be a matrix, or one row, that acts on the vector `flat`."""
    matrix = jnp.atleast_2d(jnp.asarray(value, flat.dtype))
    if matrix.shape[1:] != flat.shape:
        raise ValueError(
            f"{name} has shape {matrix.shape} but x has {flat.size} entries; "
            f"{name} must have {flat.size} columns."
        )
    return matrix


def rounding(like: Array) -> float:
    """The relative error of a few operations in the precision of `like`."""
    return 4 * float(jnp.finfo(like.dtype).eps)


def with_value(formula: Array, value: Array) -> Array:
    """`value`, with the derivatives of a `formula` for it."""
    return lax.stop_gradient(value) + (formula - lax.stop_gradient(formula))
