"""`vmap`, spread over devices."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxopt_lite.core import PyTree
from jaxopt_lite.tracing import Closure


def shard(fn: Callable[..., PyTree], mesh: Mesh | None = None) -> Callable[..., PyTree]:
    """Like `jax.vmap(fn)`, with each device taking a share of the batch.

    Devices do not communicate while they solve, so none waits for another's slow problems. The
    batch may have any size, and the result is differentiable. Whatever `fn` closes over is
    shared by all problems.

    Args:
        fn: A function of one problem. Every argument is mapped over its leading axis.
        mesh: The devices, along all axes of the mesh. By default all devices of all processes.
            The mesh of `jax.set_mesh`, or of arguments on explicit axes, takes its place.

    Examples:
        >>> solve = jl.shard(lambda a: jl.minimize(lambda x: (x - a) ** 2, 0.0).x)
        >>> print(solve(jnp.array([1.0, 2.0, 3.0])).round(3))
        [1. 2. 3.]
    """

    def spread(arguments: PyTree) -> PyTree:
        size, devices = _batch_size(arguments), _choose_mesh(mesh, arguments)
        split, padding = PartitionSpec(devices.axis_names), -size % devices.size

        def place(leaf: Array, axes: tuple[Hashable, ...] | None = None) -> Array:
            """Explicit axes must be told what automatic ones work out for themselves."""
            sharding = NamedSharding(devices, PartitionSpec(axes))
            return jax.reshard(leaf, sharding) if devices.explicit_axes else leaf

        def pad(leaf: Array) -> Array:
            # Copies of a real problem, since zeros might be slow or invalid.
            leaf = place(leaf)
            return jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1], (padding, *leaf.shape[1:]))])

        def each(share: PyTree) -> PyTree:
            mapped = jax.vmap(lambda one: fn(*one[0], **one[1]))
            return _compiled(Closure.capture(mapped, share, either_mode=False), share)

        arguments = jax.tree.map(pad, arguments) if padding else arguments
        results = jax.shard_map(each, mesh=devices, in_specs=split, out_specs=split)(
            jax.tree.map(lambda leaf: place(leaf, devices.explicit_axes), arguments)
        )
        return jax.tree.map(lambda leaf: place(leaf)[:size], results) if padding else results

    @functools.wraps(fn)
    def sharded(*args: PyTree, **kwargs: PyTree) -> PyTree:
        # As with `vmap`, every call traces `fn`. Only a new program is compiled.
        return _compiled(Closure.trace(spread, (args, kwargs)), (args, kwargs))

    return sharded


_compiled = jax.jit(Closure.__call__)


def _choose_mesh(mesh: Mesh | None, arguments: PyTree) -> Mesh | AbstractMesh:
    """A mesh that the context or the arguments' types impose comes first."""
    in_types = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    for current in (jax.sharding.get_abstract_mesh(), *(m for m in in_types if m.explicit_axes)):
        if not current.empty:
            return current
    mesh = mesh or Mesh(jax.devices(), ("problems",))
    # With automatic axes the results carry no sharding in their types, just as those of `vmap`.
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def _batch_size(arguments: PyTree) -> int:
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(arguments)]
    sizes = {shape[0] if shape else 0 for shape in shapes}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"The arguments have shapes {shapes}; all need a leading axis of the same nonzero "
            "size. Close over whatever the problems share."
        )
    return sizes.pop()
