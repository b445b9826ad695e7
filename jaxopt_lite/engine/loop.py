"""The loop, and its rule for `jax.vmap`.

A plain batched `while_loop` makes every problem wait for the slowest, and streams the whole batch
through memory at each step. On a CPU this rule keeps a few problems in flight instead, in lanes
that fit the cache, and gives finished lanes the next problems. Accelerators take the whole batch.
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
from jaxopt_lite.core.struct import PyTree, Struct, static
from jaxopt_lite.engine.closure import Closure
from jaxopt_lite.engine.progress import Bar

# The lanes' data and state should stay in a core's own cache.
_CACHE_BYTES = 2**20
_FEWEST_LANES, _MOST_LANES = 8, 128
# Refilling costs about a step, so it waits until this share of the lanes is idle.
_REFILL_SHARE = 4
# Under nested `vmap`s, data this large is kept shared instead of copied to each problem.
_SHARED_BYTES, _SHARED_BY = 2**12, 16

# Set by tests, to run on a CPU the path that accelerators take.
whole_batch = contextvars.ContextVar("whole_batch", default=False)


class Loop(Struct):
    """`carry = start()`, then `carry = step(carry)` while `carry.running`."""

    start: Closure
    step: Closure
    lanes: int | None = static(default=None)
    lanes_last: bool = static(default=False)
    bar: Bar | None = static(default=None)


def iterate(loop: Loop, bound: int | None = None) -> Any:
    """Run one problem to its end."""

    def step(carry: Any) -> Any:
        carry = loop.step(carry)
        if loop.bar:
            loop.bar.show_step(carry)
        return carry

    return control.while_loop(lambda carry: carry.running, step, loop.start(), bound=bound)


@custom_vmap
def run(loop: Loop) -> Any:
    """`iterate`, with the tuned rule under `vmap`."""
    return iterate(loop)


@run.def_vmap
def _batch_rule(size: int, batched: list[Loop], loop: Loop) -> tuple[Any, Any]:
    result = _run_batch(loop, tuple(jax.tree.leaves(batched)), size)
    return result, jax.tree.map(lambda _: True, result)


def _run_batch(loop: Loop, batched: tuple[bool, ...], size: int) -> Any:
    """Run `size` problems. The leaves marked in `batched` have a leading axis."""

    @custom_vmap
    def flat(loop: Loop) -> Any:
        width = _lane_count(loop, batched)
        whole = functools.partial(_run_whole, batched=batched, size=size)
        if size <= 2 * width or whole_batch.get():
            return whole(loop)
        pooled = functools.partial(_run_pooled, batched=batched, size=size, width=width)
        return lax.platform_dependent(loop, cpu=pooled, default=whole)

    @flat.def_vmap
    def nested(outer_size: int, outer: list[Loop], loop: Loop) -> tuple[Any, Any]:
        result = _run_grid(loop, (tuple(jax.tree.leaves(outer)), batched), (outer_size, size))
        return result, jax.tree.map(lambda _: True, result)

    return flat(loop)


def _run_grid(loop: Loop, batched: tuple[tuple[bool, ...], ...], sizes: tuple[int, int]) -> Any:
    """Two nested batches: one at a time along an axis that has large data, else merged."""
    leaves, structure = jax.tree.flatten(loop)
    rows = list(zip(leaves, *batched, strict=True))
    for axis, other in ((0, 1), (1, 0)):
        own = sum(_bytes(leaf) for leaf, *has in rows if has[axis] and not has[other])
        if own > _SHARED_BYTES * sizes[axis] and sizes[other] >= _SHARED_BY:

            def one(i: Array, axis: int = axis, other: int = other) -> Any:
                part = [
                    jnp.take(leaf, i, axis * has[0], mode="clip") if has[axis] else leaf
                    for leaf, *has in rows
                ]
                return _run_batch(structure.unflatten(part), batched[other], sizes[other])

            result = lax.map(one, jnp.arange(sizes[axis]))
            return jax.tree.map(functools.partial(jnp.swapaxes, axis1=0, axis2=axis), result)

    def merge(leaf: Array, *has: bool) -> Array:
        leaf = jnp.expand_dims(leaf, [axis for axis in (0, 1) if not has[axis]])
        shape = leaf.shape[2:]
        return jnp.broadcast_to(leaf, sizes + shape).reshape(math.prod(sizes), *shape)

    either = tuple(map(any, zip(*batched, strict=True)))
    merged = [merge(*row) if any(row[1:]) else row[0] for row in rows]
    result = _run_batch(structure.unflatten(merged), either, math.prod(sizes))
    return jax.tree.map(lambda leaf: leaf.reshape(sizes + leaf.shape[1:]), result)


def _bytes(leaf: Any) -> int:
    return math.prod(jnp.shape(leaf)) * leaf.dtype.itemsize


def _lane_count(loop: Loop, batched: tuple[bool, ...]) -> int:
    if loop.lanes:
        return loop.lanes
    pairs = zip(jax.tree.leaves(loop), batched, strict=True)
    step_data = list(pairs)[len(loop.start.captured) :]
    own = sum(_bytes(leaf) // max(len(leaf), 1) for leaf, has in step_data if has)
    own += sum(map(_bytes, jax.tree.leaves(loop.start.outputs)))
    # Every step reads the shared data whole, so the lanes may as well weigh as much.
    shared = sum(_bytes(leaf) for leaf, has in step_data if not has)
    fitting = max(_CACHE_BYTES, 8 * shared) // own
    return 2 ** int(math.log2(min(max(fitting, _FEWEST_LANES), _MOST_LANES)))


class _Lanes:
    """The loop's two functions, applied to some problems of a batch."""

    def __init__(self, loop: Loop, batched: tuple[bool, ...]) -> None:
        self.loop = loop
        self.batched = jax.tree.structure(loop).unflatten(batched)
        self.axis = -1 if loop.lanes_last else 0

    def inward(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, self.axis), tree)

    def outward(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, self.axis, 0), tree)

    def _load(self, name: str, problems: Array | None) -> tuple[Closure, PyTree]:
        def load(leaf: Array, has: bool) -> Array:
            if has and problems is not None:
                leaf = jnp.take(leaf, problems, axis=0, mode="clip")
            return self.inward(leaf) if has else leaf

        marks = getattr(self.batched, name)
        axes = jax.tree.map(lambda has: self.axis if has else None, marks)
        return jax.tree.map(load, getattr(self.loop, name), marks), axes

    def start(self, problems: Array | None, count: int) -> Any:
        start, axes = self._load("start", problems)
        return jax.vmap(lambda f: f(), (axes,), self.axis, axis_size=count)(start)

    def stepper(self, problems: Array | None) -> Callable[[Any], Any]:
        step, axes = self._load("step", problems)

        def unless_finished(step: Closure, carry: Any) -> Any:
            return control.select(carry.running, step(carry), carry)

        return functools.partial(jax.vmap(unless_finished, (axes, self.axis), self.axis), step)


def _run_whole(loop: Loop, batched: tuple[bool, ...], size: int) -> Any:
    lanes = _Lanes(loop, batched)
    stepper = lanes.stepper(None)

    def step(carry: Any) -> Any:
        carry = stepper(carry)
        if loop.bar:
            loop.bar.show_finished(jnp.sum(~carry.running), size)
        return carry

    end = control.while_loop(lambda carry: jnp.any(carry.running), step, lanes.start(None, size))
    return lanes.outward(end)


class _Pool(NamedTuple):
    carry: Any  # of each lane
    problems: Array  # the index of the problem in each lane
    results: Any


def _run_pooled(loop: Loop, batched: tuple[bool, ...], size: int, width: int) -> Any:
    """Step until a group of lanes has finished, swap it for new problems, and repeat.

    The pool starts with finished placeholders (index -1) and ends with extras that never leave
    (indices from `total` on), so each round is the same and their number is known.
    """
    lanes = _Lanes(loop, batched)
    group = width // _REFILL_SHARE
    total = -(-size // group) * group

    def swap(turn: Array, pool: _Pool) -> _Pool:
        def stays(carry: Any) -> Array:
            return carry.running | (pool.problems >= total)

        step = lanes.stepper(pool.problems)
        carry = control.while_loop(lambda c: jnp.sum(~stays(c)) < group, step, pool.carry)
        leaving, staying = jnp.split(jnp.argsort(stays(carry)), [group])
        arriving = turn.astype(int) * group + jnp.arange(group)
        if loop.bar:
            loop.bar.show_finished(jnp.clip(arriving[-1] + 1 - width, 0, size), size)

        def take(which: Array) -> Any:
            return jax.tree.map(lambda leaf: jnp.take(leaf, which, lanes.axis, mode="clip"), carry)

        def store(results: Array, leaf: Array) -> Array:
            return results.at[pool.problems[leaving]].set(
                leaf, mode="drop", wrap_negative_indices=False
            )

        return _Pool(
            jax.tree.map(
                lambda *parts: jnp.concatenate(parts, lanes.axis),
                take(staying),
                lanes.start(arriving, group),
            ),
            jnp.concatenate([pool.problems[staying], arriving]),
            jax.tree.map(store, pool.results, lanes.outward(take(leaving))),
        )

    def blank(count: int) -> Any:
        return jax.tree.map(lambda s: jnp.zeros((count, *s.shape), s.dtype), loop.start.outputs)

    pool = _Pool(lanes.inward(blank(width)), jnp.full(width, -1, int), blank(size))
    return control.fori_loop(0, (total + width) // group, swap, pool).results
