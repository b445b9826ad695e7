"""Products, norms and indexing that stay fast when `vmap` runs them on many small problems."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

Map = Callable[[Array], Array]

# Up to this many entries, a multiply and a sum fuse with their neighbours and beat a matmul call.
# Beyond, XLA hands a batch of such sums to a library that is ten times slower than its matmul.
_FUSED_ENTRIES = 30


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def matmul(*factors: Array) -> Array:
    """`a @ b @ …` with all its digits, of which an accelerator would drop half in float32."""
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), factors)


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`."""
    if matrix.size <= _FUSED_ENTRIES:
        return jnp.sum(matrix * vector[None, :], axis=1)
    return matmul(matrix, vector)


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix`."""
    if matrix.size <= _FUSED_ENTRIES:
        return jnp.sum(vector[:, None] * matrix, axis=0)
    return matmul(vector, matrix)


def max_norm(vector: Array) -> Array:
    """The largest magnitude; zero for an empty vector."""
    return jnp.max(jnp.abs(vector), initial=0)


def divide(numerator: Array | float, denominator: Array, otherwise: Array | float = 0) -> Array:
    """A quotient that is `otherwise` where the denominator is zero, with a finite derivative."""
    is_zero = denominator == 0
    return jnp.where(is_zero, otherwise, numerator / jnp.where(is_zero, 1, denominator))


def or_one(size: Array) -> Array:
    """A size that is safe to scale by."""
    return jnp.where(size > 0, size, 1)


def root(value: Array) -> Array:
    """A square root that is zero, with a finite derivative, where `value` is not positive."""
    is_zero = value <= 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, value)))


def norm(vector: Array) -> Array:
    """The Euclidean norm, with a finite derivative at zero."""
    return root(dot(vector, vector))


def at(array: Array, index: Array, axis: int = 0) -> Array:
    """Indexing by a loop's counter, without the code that wraps a negative index."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, index: Array, entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, entry, index, 0, allow_negative_indices=False)


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` of a square or wide matrix, in operations that fit one kernel."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (matrix.shape[1] + 1,))
