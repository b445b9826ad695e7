"""Arithmetic whose derivatives stay finite at zero and one-sided at ties."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg import root


def square(x: Array) -> Array:
    """|x|², smooth at zero for complex `x` too."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def nonzero(x: Array) -> Array:
    """`x` with ones for its zeros, to divide by."""
    return jnp.where(x == 0, 1, x)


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


def rounding(like: Array) -> float:
    """The relative error of a few operations in the precision of `like`."""
    return 4 * float(jnp.finfo(like.dtype).eps)


def with_value(formula: Array, value: Array) -> Array:
    """`value`, with the derivatives of a `formula` for it."""
    return lax.stop_gradient(value) + (formula - lax.stop_gradient(formula))
