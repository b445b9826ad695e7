"""Notice when users' own classes come to compute something else.

`jit` knows a subclass of `Method`, `Set` or `Term` only by its type, while its code may read
values that change. So that code is traced at every call, and the trace joins the key of `jit`.
"""

import hashlib
from collections.abc import Callable, Hashable

import jax
import numpy as np

from jaxopt_lite.backend.internals import Tracer, Value
from jaxopt_lite.core import PyTree, Struct
from jaxopt_lite.tracing.mixed import ByIdentity, Mixed
from jaxopt_lite.tracing.program import is_ours, trace
from jaxopt_lite.tracing.template import Template


def fingerprint(run: Callable[..., PyTree], *inputs: PyTree) -> Hashable:
    """Equal for two calls only if the users' code within `inputs` does the same in `run`."""
    if not _holds_users_code(inputs):
        return None
    jaxpr, captured, _ = trace(run, *inputs)
    template = Template.of(jaxpr, captured, lift=False)
    return template.key, tuple(map(_digest, template.captured))


def _holds_users_code(tree: PyTree) -> bool:
    found = []

    def visit(node: PyTree) -> bool:
        if isinstance(node, Struct):
            fields = [x for x in vars(node).values() if callable(x) and not isinstance(x, Struct)]
            code = [type(node), *(getattr(field, "func", field) for field in fields)]
            found.append(isinstance(node, Mixed) or not all(map(is_ours, code)))
        return False

    jax.tree.leaves(tree, visit)
    return any(found)


def _digest(value: Value) -> Hashable:
    if isinstance(value, Tracer | jax.Ref) or not isinstance(value.dtype, np.dtype):
        return ByIdentity(value)
    return hashlib.blake2b(np.asarray(value).tobytes()).digest()
