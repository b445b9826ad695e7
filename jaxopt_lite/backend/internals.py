"""Every name from JAX that is private, experimental or meant for extensions.

This module imports nothing of ours, so any layer may import it. Ruff bans these imports elsewhere.
"""
# ruff: noqa: F401

from collections.abc import Hashable, Sequence
from typing import Any, Protocol, TypeAlias

from jax._src import config
from jax._src.state.discharge import discharge_state
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.experimental import checkify
from jax.experimental.sparse import BCOO, BCSR
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters import ad, batching, mlir, partial_eval

# The setting `jax_scan3` has no public context manager, and older versions of JAX lack it.
scan3 = getattr(config, "scan3", None)

# JAX has no public types for these.
Aval: TypeAlias = Any  # the type of a traced value: its shape, dtype and `shard_map` axes
Value: TypeAlias = Any  # what an operation takes: an array, a tracer, a number or a `jax.Ref`
Axes: TypeAlias = Sequence[int | None]  # the batch axis of each operand, if it has one
Param: TypeAlias = Any  # a parameter of an operation
Settings: TypeAlias = dict[Any, str | bool]  # values for options like `jax.numpy_rank_promotion`


class BatchAxis(Protocol):
    """What a batching rule is told about its `vmap`."""

    size: int
    explicit_mesh_axis: Hashable
