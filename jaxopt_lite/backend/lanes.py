"""Step many problems together: all at once, or a few at a time from a pool.

A plain batched `while_loop` makes every problem wait for the slowest, and streams the whole batch
through memory at each step. The pool keeps a few problems in flight, in lanes that fit a CPU's
cache, and gives finished lanes the next problems.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.backend.loop import Carry, Loop
from jaxopt_lite.core import PyTree, control
from jaxopt_lite.tracing import Closure

# The lanes' data and state should stay in a core's own cache.
_CACHE_BYTES = 2**20
_FEWEST_LANES, _ENOUGH_LANES, _MOST_LANES = 8, 32, 128
# Refilling costs about a step, so it waits until one lane in this many is idle.
_REFILL_SHARE = 4


def bytes_of(leaf: Array | jax.ShapeDtypeStruct) -> int:
    return math.prod(jnp.shape(leaf)) * leaf.dtype.itemsize


def _lane_count(loop: Loop, batched: tuple[bool, ...], size: int) -> int:
    marks = jax.tree.unflatten(jax.tree.structure(loop), batched)
    step_data = list(zip(loop.step.captured, marks.step.captured, strict=True))
    own = sum(bytes_of(leaf) // max(len(leaf), 1) for leaf, is_batched in step_data if is_batched)
    own += sum(map(bytes_of, jax.tree.leaves(loop.start.outputs)))
    # Every step reads the shared data whole, so the lanes may as well take as much memory.
    shared = sum(bytes_of(leaf) for leaf, is_batched in step_data if not is_batched)
    fitting = max(_CACHE_BYTES, 8 * shared) // own
    # The last problems run on in a nearly empty pool, so it should be a small part of the batch.
    most = min(max(size // 4, _ENOUGH_LANES), _MOST_LANES)
    return 2 ** int(math.log2(min(max(fitting, _FEWEST_LANES), most)))


class _Lanes:
    """The loop's functions, applied to some problems of a batch."""

    def __init__(self, loop: Loop, batched: tuple[bool, ...]) -> None:
        self.loop = loop
        self.batched = jax.tree.unflatten(jax.tree.structure(loop), batched)

    def _load(self, name: str, problems: Array | None) -> tuple[Closure, PyTree]:
        def load(leaf: Array, is_batched: bool) -> Array:
            return _take(leaf, problems) if is_batched and problems is not None else leaf

        marks = getattr(self.batched, name)
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, marks)
        return jax.tree.map(load, getattr(self.loop, name), marks), axes

    def start(self, problems: Array | None, count: int) -> Carry:
        start, axes = self._load("start", problems)
        return jax.vmap(lambda f: f(), (axes,), axis_size=count)(start)

    def run(self, problems: Array | None, carry: Carry, enough: Callable[[Array], Array]) -> Carry:
        """Step and verify until `enough(finished)` holds, given which lanes have finished."""
        step, step_axes = self._load("step", problems)
        verify, verify_axes = self._load("verify", problems)

        def unless_stopped(step: Closure, carry: Carry) -> Carry:
            return control.select(carry.running, step(carry), carry)

        def step_all(carry: Carry) -> Carry:
            carry = jax.vmap(unless_stopped, (step_axes, 0))(step, carry)
            if self.loop.bar and problems is None:
                self.loop.bar.show_finished(jnp.sum(~carry.running), carry.running.size)
            return carry

        def step_and_verify(carry: Carry) -> Carry:
            carry = control.while_loop(lambda c: ~enough(~c.running), step_all, carry)
            return jax.vmap(lambda verify, c: verify(c), (verify_axes, 0))(verify, carry)

        return control.while_loop(lambda c: ~enough(c.finished), step_and_verify, carry)

    def finish(self, carry: Carry) -> PyTree:
        last, axes = self._load("last", None)
        return jax.vmap(lambda last, carry: last(carry), (axes, 0))(last, carry)


def _take(tree: PyTree, which: Array) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.take(leaf, which, axis=0, mode="clip"), tree)


def run_whole(loop: Loop, batched: tuple[bool, ...], size: int) -> PyTree:
    """Run `size` problems at once. The leaves marked in `batched` have a leading axis."""
    lanes = _Lanes(loop, batched)
    return lanes.finish(lanes.run(None, lanes.start(None, size), jnp.all))


class _Pool(NamedTuple):
    carry: Carry  # of each lane
    problems: Array  # the index of the problem in each lane
    results: Carry  # of each problem


def run_in_lanes(loop: Loop, batched: tuple[bool, ...], size: int) -> PyTree:
    """As `run_whole`, but whenever a group of lanes has finished, swap it for new problems.

    The pool starts with finished placeholders (index -1) and ends with extras that never leave
    (indices from `total` on), so each round is the same and their number is known.
    """
    width = _lane_count(loop, batched, size)
    if size <= 2 * width:
        return run_whole(loop, batched, size)
    lanes = _Lanes(loop, batched)
    group = width // _REFILL_SHARE
    total = -(-size // group) * group

    def swap(turn: Array, pool: _Pool) -> _Pool:
        def may_leave(finished: Array) -> Array:
            return finished & (pool.problems < total)

        carry = lanes.run(pool.problems, pool.carry, lambda f: jnp.sum(may_leave(f)) >= group)
        leaving, staying = jnp.split(jnp.argsort(~may_leave(carry.finished)), [group])
        arriving = turn.astype(int) * group + jnp.arange(group)
        if loop.bar:
            loop.bar.show_finished(jnp.clip(arriving[-1] + 1 - width, 0, size), size)

        def store(results: Array, leaf: Array) -> Array:
            rows = results.at[pool.problems[leaving]]
            return rows.set(leaf, mode="drop", wrap_negative_indices=False)

        parts = _take(carry, staying), lanes.start(arriving, group)
        return _Pool(
            jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts),
            jnp.concatenate([pool.problems[staying], arriving]),
            jax.tree.map(store, pool.results, _take(carry, leaving)),
        )

    def blank(count: int) -> PyTree:
        return jax.tree.map(lambda s: jnp.zeros((count, *s.shape), s.dtype), loop.start.outputs)

    placeholders = blank(width)._replace(finished=jnp.ones(width, bool))
    pool = _Pool(placeholders, jnp.full(width, -1, int), blank(size))
    return lanes.finish(control.fori_loop(0, (total + width) // group, swap, pool).results)
