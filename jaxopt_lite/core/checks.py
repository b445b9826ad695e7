"""Checks on values that raise at once where they can, and otherwise wait for run time."""

import functools

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxopt_lite.backend.internals import Tracer
from jaxopt_lite.core.struct import PyTree, UserValue


def is_concrete(*trees: PyTree) -> bool:
    """Whether the values are known now, so that NumPy can read them."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def require(holds: ArrayLike, message: str) -> None:
    """Raise `ValueError(message)` if `holds` is known now and false anywhere.

    Under `jit`, `jnp` makes tracers even of constants: compute `holds` with Python operators,
    with NumPy, or inside `jax.ensure_compile_time_eval()`.
    """
    if is_concrete(holds) and not np.all(holds):
        raise ValueError(message)


def require_above(least: float, **options: UserValue) -> None:
    bound = f"more than {least}" if least else "positive"
    for name, value in options.items():
        if value is not None and not callable(value):
            require(value > least, f"{name} is {value}; it must be {bound}.")


require_positive = functools.partial(require_above, 0)


def require_count(count: int, name: str) -> None:
    is_count = isinstance(count, int) and count >= 1
    require(is_count, f"{name} is {count}; it must be a Python integer, at least 1.")


def require_choice(choice: UserValue, name: str, choices: tuple[str | bool | None, ...]) -> None:
    known = isinstance(choice, str | bool | None) and choice in choices
    require(known, f"{name} is {choice!r}; it must be one of {', '.join(map(repr, choices))}.")
