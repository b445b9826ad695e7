"""The fastest way to run a batch on each platform.

On a CPU, small problems run one after another inside one kernel, and the others share a pool
of lanes. Accelerators step the whole batch at once.
"""

import contextvars
import importlib
import math
import os
from types import ModuleType

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.backend import deferred
from jaxopt_lite.backend.deferred import AnyJob, Job, Level, Runner
from jaxopt_lite.backend.internals import checkify
from jaxopt_lite.backend.lanes import bytes_of, run_in_lanes, run_whole
from jaxopt_lite.backend.loop import Loop
from jaxopt_lite.core import PyTree, control
from jaxopt_lite.tracing import Closure, closures_in, effects, lapack

# The kernel rests on an attribute that is no stable interface, so later releases must wait.
_FIRST_UNTESTED_JAX = (0, 13)
# Under nested `vmap`s, data this large stays shared if it serves this many problems.
_SHARED_BYTES, _SHARED_BY = 2**12, 16

# Tests set this to "lanes" or "whole", to run those paths on problems that would not take them.
forced_path: contextvars.ContextVar[str | None] = contextvars.ContextVar("path", default=None)


def has_kernel() -> bool:
    wanted = os.environ.get("JAXOPT_LITE_KERNELS") != "0"
    return wanted and jax.__version_info__ < _FIRST_UNTESTED_JAX


def _kernel() -> ModuleType:
    # Imported on use, so that nothing else depends on it or on its interfaces.
    return importlib.import_module("jaxopt_lite.backend.kernel.launch")


def _fits_kernel(job: Job, *allowed: str) -> bool:
    return has_kernel() and _kernel().fits(job, *allowed)


def run(loop: Loop, path: str | None = None) -> PyTree:
    """`loop()` without a derivative, in the way that suits the platform and all `vmap`s."""
    programs = [part.program.jaxpr for part in closures_in(loop)]
    if any(map(effects.has_outer_effects, programs)):
        loop = lax.stop_gradient(loop)
        return _with_checks(loop) if any(map(effects.has_checks, programs)) else loop()
    on_cpu: Runner[Loop] = _all_at_once if path == "whole" else _pooled
    if path is None and _fits_kernel(loop):
        on_cpu = _as_kernel
    elif path is None and control.inside_shard_map() and lapack.can_hang(loop.step.program.jaxpr):
        # Several devices make their calls at once.
        on_cpu = _one_by_one
    elif path is None and _fits_kernel(loop, "split"):
        on_cpu = _pooled_and_replayed
    return deferred.run(loop, on_cpu, _all_at_once)


def call(function: Closure) -> PyTree:
    """`function()`, as one kernel for a whole batch if it fits one. It gets no derivative."""
    if _fits_kernel(function):
        return deferred.run(function, _as_kernel, _mapped)
    return lax.stop_gradient(function)()


def _with_checks(loop: Loop) -> PyTree:
    """`checkify` and `vmap` do not both pass through a loop, so the problems run one by one."""
    job = Closure.trace(checkify.checkify(loop.__call__))
    is_plain = not effects.has_outer_effects(job.program.jaxpr)
    error, result = deferred.run(job, _one_by_one, _one_by_one) if is_plain else job()
    checkify.check_error(error)
    return result


def _mapped(job: AnyJob, levels: tuple[Level, ...], rest: Runner[AnyJob] | None = None) -> PyTree:
    """`vmap` over the outermost level, and leave the others to `rest` or to more `vmap`s."""
    if not levels:
        return job()
    places = [0 if has else None for has in levels[0].batched]
    axes = jax.tree.unflatten(jax.tree.structure(job), places)
    inner: Runner[AnyJob] = rest or _mapped
    return jax.vmap(lambda one: inner(one, levels[1:]), (axes,), axis_size=levels[0].size)(job)


def _all_at_once(loop: Loop, levels: tuple[Level, ...]) -> PyTree:
    return run_whole(loop, *levels[0]) if len(levels) == 1 else _mapped(loop, levels, _all_at_once)


def _as_kernel(job: Job, levels: tuple[Level, ...]) -> PyTree:
    if any(level.size == 0 for level in levels):
        return _one_by_one(job, levels)
    # The kernel loops over the problems, because launching one costs more than a tiny solve.
    return _kernel().call(_one_by_one, job, levels)


def _one_by_one(job: Job, levels: tuple[Level, ...]) -> PyTree:
    return _scanned(_one_by_one, job, levels, 0) if levels else job()


def _scanned(runner: Runner[AnyJob], job: AnyJob, levels: tuple[Level, ...], which: int) -> PyTree:
    """Go through one level in sequence, and leave the others to `runner`."""
    leaves, structure = jax.tree.flatten(job)
    rows = {
        i: jnp.moveaxis(leaf, sum(level.batched[i] for level in levels[:which]), 0)
        for i, leaf in enumerate(leaves)
        if levels[which].batched[i]
    }

    def one(_: None, row: dict[int, Array]) -> tuple[None, PyTree]:
        part = jax.tree.unflatten(structure, [row.get(i, leaf) for i, leaf in enumerate(leaves)])
        return None, runner(part, levels[:which] + levels[which + 1 :])

    result = lax.scan(one, None, rows)[1]
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, which), result)


def _pooled_and_replayed(loop: Loop, levels: tuple[Level, ...]) -> PyTree:
    """For an x of many leaves, into each of which XLA would copy the code of the step."""
    return _pooled(_kernel().without_recomputation(loop), levels)


def _pooled(loop: Loop, levels: tuple[Level, ...]) -> PyTree:
    """Merge the levels into one batch, except those whose large data that would copy."""
    if any(jax.export.is_symbolic_dim(level.size) for level in levels):
        return _all_at_once(loop, levels)
    if len(levels) <= 1:
        return run_in_lanes(loop, *levels[0]) if levels else loop()
    leaves, structure = jax.tree.flatten(loop)
    sizes = tuple(level.size for level in levels)
    marks = list(zip(*(level.batched for level in levels), strict=True))
    for which, size in enumerate(sizes):
        pairs = zip(leaves, marks, strict=True)
        own = sum(bytes_of(leaf) for leaf, has in pairs if has[which] and not all(has))
        if own > _SHARED_BYTES * size and math.prod(sizes) >= _SHARED_BY * size:
            return _scanned(_pooled, loop, levels, which)

    def merge(leaf: Array, has: tuple[bool, ...]) -> Array:
        if not any(has):
            return leaf
        leaf = jnp.expand_dims(leaf, [axis for axis, present in enumerate(has) if not present])
        shape = leaf.shape[len(sizes) :]
        return jnp.broadcast_to(leaf, sizes + shape).reshape(math.prod(sizes), *shape)

    merged = jax.tree.unflatten(structure, map(merge, leaves, marks))
    result = run_in_lanes(merged, tuple(map(any, marks)), math.prod(sizes))
    return jax.tree.map(lambda leaf: leaf.reshape(sizes + leaf.shape[1:]), result)
