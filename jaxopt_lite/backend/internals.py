"""Every name from JAX that is private, experimental or meant for extensions.

This module imports nothing of ours, so any layer may import it. Ruff bans these imports elsewhere.
"""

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

__all__ = [
    "BCOO",
    "BCSR",
    "ClosedJaxpr",
    "Jaxpr",
    "JaxprEqn",
    "Literal",
    "ShapedArray",
    "Tracer",
    "Var",
    "ad",
    "batching",
    "checkify",
    "core",
    "discharge_state",
    "eval_context",
    "eval_jaxpr",
    "mlir",
    "partial_eval",
    "scan3",
]
