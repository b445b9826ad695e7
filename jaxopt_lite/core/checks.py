"""Checks on values that raise at once where they can, and otherwise wait for run time."""

from typing import Any

import jax
import numpy as np


def is_concrete(*trees: Any) -> bool:
    """Whether the values are known now, so that NumPy can read them."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def require(holds: Any, message: str) -> None:
    """Raise `ValueError(message)` if `holds` is known now and false anywhere.

    Under `jit`, `jnp` makes tracers even of constants: compute `holds` with Python operators,
    with NumPy, or inside `jax.ensure_compile_time_eval()`.
    """
    if is_concrete(holds) and not np.all(holds):
        raise ValueError(message)
