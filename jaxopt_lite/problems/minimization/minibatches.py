"""A loss that is a mean over the rows of some data."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.core import PyTree


def count_rows(data: PyTree) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"data has shapes {shapes}; its arrays must share a leading axis, with one row or "
            "more. Pass anything else through `args`."
        )
    return shapes[0][0]


def in_batches(rows: Array, size: int) -> tuple[Array, Array]:
    """The whole batches, stacked, and the rows that are left."""
    count = len(rows) // size
    return rows[: count * size].reshape(count, size, *rows.shape[1:]), rows[count * size :]


def batch_loss(x: PyTree, batch: PyTree, loss: Callable, has_aux: bool, args: tuple) -> Array:
    result = loss(x, batch, *args)
    value = result[0] if has_aux and isinstance(result, tuple | list) else result
    if isinstance(value, tuple | list | dict) or jnp.size(value) != 1:
        raise ValueError(
            f"loss must return the mean over its batch, a scalar, but it returns shapes "
            f"{jax.tree.map(jnp.shape, value)}. For extra results, pass has_aux=True."
        )
    return jnp.reshape(value, ())


def mean_loss(
    x: PyTree, data: PyTree, size: int, loss: Callable, has_aux: bool, args: tuple
) -> Array | tuple[Array, PyTree]:
    """The mean over all rows, a batch at a time, so that it takes the memory of one batch."""
    rows = count_rows(data)
    whole, rest = (
        jax.tree.map(lambda leaf, i=i: in_batches(leaf, size)[i], data) for i in range(2)
    )
    values = lax.map(jax.checkpoint(lambda b: batch_loss(x, b, loss, has_aux, args)), whole)
    value = jnp.sum(values) * (size / rows)
    if rows % size:
        value += batch_loss(x, rest, loss, has_aux, args) * (rows % size / rows)
    if not has_aux:
        return value
    result = loss(x, data, *args)
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise ValueError("With has_aux=True, loss must return a pair (value, aux).")
    return value, result[1]
