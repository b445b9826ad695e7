"""Keep XLA from computing a value again inside each operation that uses it."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def once(value: Array) -> Array:
    """`value`, computed once however many operations use it."""
    if jax.__version_info__ >= (0, 11):
        return lax.optimization_barrier(value)
    # Here barriers are gone before XLA fuses. But it never repeats a division, and it sees only
    # after fusing that this one is by 1.
    if jnp.iscomplexobj(value):
        return lax.complex(once(value.real), once(value.imag))
    if value.dtype == bool:
        return once(value.astype(jnp.uint8)).astype(bool)
    return lax.div(*lax.optimization_barrier((value, lax.full_like(value, 1))))
