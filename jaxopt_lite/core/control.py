"""Control flow that also works inside `jax.shard_map` and under `diff="unrolled"`.

Code that runs inside a solve uses these in place of their namesakes in `jax.lax`.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_lite.core.struct import PyTree

Carry = TypeVar("Carry")

# Up to this many rounds, keeping every carry is cheaper than a second level of checkpoints.
_ONE_LEVEL = 100

_reversible = contextvars.ContextVar("reversible", default=False)


@contextlib.contextmanager
def reversible_loops() -> Iterator[None]:
    """Trace loops in a form that reverse-mode autodiff can pass through."""
    token = _reversible.set(True)
    try:
        yield
    finally:
        _reversible.reset(token)


def select(condition: Array, on_true: Carry, on_false: Carry) -> Carry:
    """`jnp.where` over pytrees, with one scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), on_true, on_false)


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The `shard_map` axes along which some leaf differs from device to device."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def vary(tree: Carry, axes: frozenset[Any]) -> Carry:
    """Mark every leaf as differing along the `shard_map` axes `axes`."""

    def mark(leaf: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def inside_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _settle(body: Callable[[Carry], Carry], carry: Carry) -> tuple[Callable[[Carry], Carry], Carry]:
    """Give a loop's carry the same `shard_map` type on entry and on exit."""
    if not inside_shard_map():
        return body, carry
    axes = varying_axes(carry)
    if axes != frozenset(jax.sharding.get_abstract_mesh().manual_axes):
        for kind in jax.make_jaxpr(lambda c: body(c))(carry).out_avals:
            axes |= kind.manual_axis_type.varying  # type: ignore[attr-defined]
    return lambda c: vary(body(c), axes), vary(carry, axes)


def while_loop(
    condition: Callable[[Carry], Array],
    body: Callable[[Carry], Carry],
    carry: Carry,
    *,
    bound: int | None = None,
) -> Carry:
    """`lax.while_loop`. `bound` is the most rounds that `condition` can allow.

    Reverse mode needs the bound; it then stores about 2√bound carries.
    """
    body, carry = _settle(body, carry)
    if bound is None or not _reversible.get():
        return lax.while_loop(condition, body, carry)

    def repeat(function: Callable[[Carry], Carry], times: int) -> Callable[[Carry], Carry]:
        @jax.checkpoint
        def guarded(c: Carry, _: None) -> tuple[Carry, None]:
            return when(condition(c), function, c), None

        return lambda c: lax.scan(guarded, c, length=times)[0]

    if bound <= _ONE_LEVEL:
        return repeat(body, bound)(carry)
    length = math.isqrt(bound - 1) + 1
    return repeat(repeat(body, length), length)(carry)


def fori_loop(start: int, stop: int, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """`lax.fori_loop` between limits that are Python integers."""
    settled, (_, carry) = _settle(lambda c: (c[0], body(*c)), (jnp.asarray(start), carry))
    return lax.fori_loop(start, stop, lambda i, c: settled((i, c))[1], carry)


def when(condition: Array, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`change(carry)` if `condition`, else `carry`.

    Under `vmap`, `lax.cond` always runs both branches; this skips `change` unless some problem
    in the batch needs it.
    """
    changed, carry = _settle(lambda c: select(condition, change(c), c), carry)
    return lax.cond(_any_in_batch(jnp.asarray(condition)), changed, lambda same: same, carry)


@custom_vmap
def _any_in_batch(condition: Array) -> Array:
    return condition


_any_in_batch.def_vmap(lambda size, batched, condition: (_any_in_batch(jnp.any(condition)), False))
