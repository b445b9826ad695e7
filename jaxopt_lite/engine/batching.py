"""The loop's rule for `jax.vmap`: the fastest way to run a batch on each platform.

On a CPU, small problems run one after another inside one kernel, and the others share a pool
of lanes. Accelerators step the whole batch at once.
"""

import contextvars
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_lite.core import control
from jaxopt_lite.engine import kernel
from jaxopt_lite.engine.lanes import bytes_of, run_in_lanes, run_whole
from jaxopt_lite.engine.loop import Loop, iterate

# Under nested `vmap`s, data this large stays shared if it serves this many problems.
_SHARED_BYTES, _SHARED_BY = 2**12, 16

# Batches of these, on several CPU devices at once, can use up the threads that they wait for.
_LAPACK = {"cholesky", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"}

# Tests set this to "lanes" or "whole", to run those paths on problems that would not take them.
forced_path: contextvars.ContextVar[str | None] = contextvars.ContextVar("path", default=None)


class Level(NamedTuple):
    """One `vmap`. Levels are listed outermost first, which is the order of a leaf's axes."""

    batched: tuple[bool, ...]  # for each leaf of the loop
    size: int


Runner = Callable[[Loop, tuple[Level, ...]], Any]


def run(loop: Loop, path: str | None = None) -> Any:
    """`iterate`, with the tuned rule under any number of `vmap`s."""
    if path is None and kernel.fits(loop):
        return _batchable(_as_kernel, ())(loop)
    if path is None and control.inside_shard_map() and kernel.obstacles(loop.step) & _LAPACK:
        return _batchable(_one_by_one, ())(loop)
    return _batchable(_all_at_once if path == "whole" else _pooled, ())(loop)


def _batchable(on_cpu: Runner, levels: tuple[Level, ...]) -> Callable[[Loop], Any]:
    @custom_vmap
    def call(loop: Loop) -> Any:
        if on_cpu is _all_at_once or (on_cpu is _pooled and not levels):
            return _all_at_once(loop, levels)
        return lax.platform_dependent(
            cpu=lambda: on_cpu(loop, levels), default=lambda: _all_at_once(loop, levels)
        )

    @call.def_vmap
    def rule(size: int, batched: list[Loop], loop: Loop) -> tuple[Any, Any]:
        marks = tuple(jax.tree.leaves(batched))
        result = _batchable(on_cpu, (Level(marks, size), *levels))(loop)
        return result, jax.tree.map(lambda _: True, result)

    return call


def _all_at_once(loop: Loop, levels: tuple[Level, ...]) -> Any:
    if len(levels) <= 1:
        return run_whole(loop, *levels[0]) if levels else iterate(loop)
    axes = jax.tree.unflatten(
        jax.tree.structure(loop), [0 if has else None for has in levels[0].batched]
    )
    inner = functools.partial(_all_at_once, levels=levels[1:])
    return jax.vmap(inner, (axes,), axis_size=levels[0].size)(loop)


def _as_kernel(loop: Loop, levels: tuple[Level, ...]) -> Any:
    if not all(level.size for level in levels):
        return _one_by_one(loop, levels)
    # The turns are inside the kernel, because launching one costs more than a tiny solve.
    return kernel.call(_inside_kernel, loop, levels)


def _inside_kernel(loop: Loop, levels: tuple[Level, ...]) -> Any:
    return _in_turn(_inside_kernel, loop, levels, 0) if levels else kernel.iterate_inside(loop)


def _one_by_one(loop: Loop, levels: tuple[Level, ...]) -> Any:
    return _in_turn(_one_by_one, loop, levels, 0) if levels else iterate(loop)


def _in_turn(runner: Runner, loop: Loop, levels: tuple[Level, ...], which: int) -> Any:
    """Go through one level in sequence, and leave the others to `runner`."""
    leaves, structure = jax.tree.flatten(loop)
    rows = {
        i: jnp.moveaxis(leaf, sum(level.batched[i] for level in levels[:which]), 0)
        for i, leaf in enumerate(leaves)
        if levels[which].batched[i]
    }

    def one(_: None, row: dict[int, Array]) -> tuple[None, Any]:
        part = jax.tree.unflatten(structure, [row.get(i, leaf) for i, leaf in enumerate(leaves)])
        return None, runner(part, levels[:which] + levels[which + 1 :])

    result = lax.scan(one, None, rows, length=levels[which].size)[1]
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, which), result)


def _pooled(loop: Loop, levels: tuple[Level, ...]) -> Any:
    """Merge the levels into one batch, except those whose large data that would copy."""
    if len(levels) == 1:
        return run_in_lanes(loop, *levels[0])
    leaves, structure = jax.tree.flatten(loop)
    sizes = tuple(level.size for level in levels)
    marks = list(zip(*(level.batched for level in levels), strict=True))
    for which, size in enumerate(sizes):
        pairs = zip(leaves, marks, strict=True)
        own = sum(bytes_of(leaf) for leaf, has in pairs if has[which] and not all(has))
        if own > _SHARED_BYTES * size and math.prod(sizes) >= _SHARED_BY * size:
            return _in_turn(_pooled, loop, levels, which)

    def merge(leaf: Array, has: tuple[bool, ...]) -> Array:
        if not any(has):
            return leaf
        leaf = jnp.expand_dims(leaf, [axis for axis, present in enumerate(has) if not present])
        shape = leaf.shape[len(sizes) :]
        return jnp.broadcast_to(leaf, sizes + shape).reshape(math.prod(sizes), *shape)

    merged = jax.tree.unflatten(structure, map(merge, leaves, marks))
    result = run_in_lanes(merged, tuple(map(any, marks)), math.prod(sizes))
    return jax.tree.map(lambda leaf: leaf.reshape(sizes + leaf.shape[1:]), result)
