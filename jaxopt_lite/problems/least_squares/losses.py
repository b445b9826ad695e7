"""Robust losses ρ(z) of a squared residual z. Each has ρ(0) = 0 and ρ′(0) = 1."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

Loss = Callable[[Array], Array]

LOSSES: dict[str, Loss] = {
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),  # 2(√(1 + z) − 1), without cancellation
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def as_loss(loss: str | Loss | None) -> Loss | None:
    """The function that `loss` names, or None for plain squares."""
    if loss is None or callable(loss):
        return loss
    if not isinstance(loss, str) or loss not in ("linear", *LOSSES):
        raise ValueError(
            f"loss is {loss!r}; it must be one of {', '.join(map(repr, LOSSES))}, "
            "or your own function of the squared residuals."
        )
    return LOSSES.get(loss)
