"""`vmap`, spread over devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxopt_lite.core.struct import PyTree


def shard(fn: Callable[..., PyTree], mesh: Mesh | None = None) -> Callable[..., PyTree]:
    """Like `jax.vmap(fn)`, with each device taking a share of the batch.

    Devices do not communicate while they solve, so none waits for another's slow problems. The
    batch may have any size, and the result is differentiable. Whatever `fn` closes over is
    shared by all problems.

    Args:
        fn: A function of one problem. Every argument is mapped over its leading axis.
        mesh: The devices, along all axes of the mesh. By default all devices of all processes.

    Examples:
        >>> solve = jl.shard(lambda a: jl.minimize(lambda x: (x - a) ** 2, 0.0).x)
        >>> print(solve(jnp.array([1.0, 2.0, 3.0])).round(3))
        [1. 2. 3.]
    """
    mesh = mesh or Mesh(jax.devices(), ("problems",))
    # With automatic axes the results carry no sharding in their types, just as those of `vmap`.
    devices = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    split = PartitionSpec(mesh.axis_names)

    @jax.jit
    def spread(arguments: PyTree) -> PyTree:
        size = _batch_size(arguments)

        def pad(leaf: Array) -> Array:
            # Copies of a real problem, since zeros might be slow or invalid.
            extra = jnp.broadcast_to(leaf[-1:], (-size % mesh.size, *leaf.shape[1:]))
            return jnp.concatenate([leaf, extra]) if len(extra) else leaf

        each = jax.vmap(lambda one: fn(*one[0], **one[1]))
        results = jax.shard_map(each, mesh=devices, in_specs=split, out_specs=split)(
            jax.tree.map(pad, arguments)
        )
        return jax.tree.map(lambda leaf: leaf[:size], results)

    @functools.wraps(fn)
    def sharded(*args: Any, **kwargs: Any) -> PyTree:
        return spread((args, kwargs))

    return sharded


def _batch_size(arguments: PyTree) -> int:
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(arguments)]
    sizes = {shape[0] if shape else 0 for shape in shapes}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"The arguments have shapes {shapes}; all need a leading axis of the same nonzero "
            "size. Close over whatever the problems share."
        )
    return sizes.pop()
