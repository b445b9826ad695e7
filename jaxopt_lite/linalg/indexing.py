"""Indexing in forms that fit one CPU kernel."""

from jax import Array, lax


def at(array: Array, index: Array, axis: int = 0) -> Array:
    """Indexing by a loop's counter, without the code that wraps a negative index."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, index: Array, entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, entry, index, 0, allow_negative_indices=False)


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` of a square or wide matrix, in operations that fit one kernel."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (matrix.shape[1] + 1,))
