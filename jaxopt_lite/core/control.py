"""Control flow that also works inside `jax.shard_map` and under `diff="unrolled"`.

Code that runs inside a solve uses these in place of their namesakes in `jax.lax`.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Hashable, Iterator
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_lite.core.struct import PyTree

Carry = TypeVar("Carry")
Body: TypeAlias = Callable[[Carry], Carry]
MeshAxes: TypeAlias = frozenset[Hashable]

# Up to this many iterations, keeping every carry is cheaper than a second level of checkpoints.
_ONE_LEVEL = 100

_reversible = contextvars.ContextVar("reversible", default=False)


@contextlib.contextmanager
def reversible_loops(enabled: bool = True) -> Iterator[None]:
    """If `enabled`, trace loops in a form that reverse-mode autodiff can pass through."""
    token = _reversible.set(enabled or _reversible.get())
    try:
        yield
    finally:
        _reversible.reset(token)


def select(condition: Array, on_true: Carry, on_false: Carry) -> Carry:
    """`jnp.where` over pytrees, with one scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), on_true, on_false)


def varying_axes(tree: PyTree) -> MeshAxes:
    """The `shard_map` axes along which some leaf differs from device to device."""
    avals = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(aval.manual_axis_type.varying for aval in avals))


def vary(tree: Carry, axes: MeshAxes) -> Carry:
    """Mark every leaf as differing along the `shard_map` axes `axes`."""

    def mark(leaf: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def inside_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _unify_axes(body: Body[Carry], carry: Carry) -> tuple[Body[Carry], Carry]:
    """Give a loop's carry the same `shard_map` type on entry and on exit."""
    if not inside_shard_map():
        return body, carry
    axes = varying_axes(carry)
    if axes != frozenset(jax.sharding.get_abstract_mesh().manual_axes):
        for aval in jax.make_jaxpr(lambda c: body(c))(carry).out_avals:
            axes |= aval.manual_axis_type.varying  # type: ignore[attr-defined]
    return lambda c: vary(body(c), axes), vary(carry, axes)


def while_loop(
    cond: Callable[[Carry], Array], body: Body[Carry], carry: Carry, *, bound: int | None = None
) -> Carry:
    """`lax.while_loop`. `bound` is the most iterations that `cond` can allow.

    Reverse mode needs the bound; it then stores about 2√bound carries.
    """
    body, carry = _unify_axes(body, carry)
    if bound is None or not _reversible.get():
        return lax.while_loop(cond, body, carry)

    def repeat(function: Body[Carry], times: int) -> Body[Carry]:
        @jax.checkpoint
        def guarded(c: Carry, _: None) -> tuple[Carry, None]:
            return when(cond(c), function, c), None

        return lambda c: lax.scan(guarded, c, length=times)[0]

    if bound <= _ONE_LEVEL:
        return repeat(body, bound)(carry)
    length = math.isqrt(bound - 1) + 1
    return repeat(repeat(body, length), length)(carry)


def fori_loop(start: int, stop: int, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """`lax.fori_loop` between limits that are Python integers."""
    unified, (_, carry) = _unify_axes(lambda c: (c[0], body(*c)), (jnp.asarray(start), carry))
    return lax.fori_loop(start, stop, lambda i, c: unified((i, c))[1], carry)


def when(condition: Array, change: Body[Carry], carry: Carry) -> Carry:
    """`change(carry)` if `condition`, else `carry`.

    Under `vmap`, `lax.cond` always runs both branches; this skips `change` unless some problem
    in the batch needs it.
    """
    changed, carry = _unify_axes(lambda c: select(condition, change(c), c), carry)
    return lax.cond(_any_in_batch(jnp.asarray(condition)), changed, lambda same: same, carry)


@custom_vmap
def _any_in_batch(condition: Array) -> Array:
    return condition


_any_in_batch.def_vmap(lambda size, batched, condition: (_any_in_batch(jnp.any(condition)), False))
