"""Run by test_shard.py: prints the device count, Σ log a and its derivative in a shared factor."""

import sys

import jax
import jax.numpy as jnp

import jaxopt_lite as jl

address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)


def total(factor):
    solve = jl.shard(lambda a: jl.minimize(lambda x: jnp.exp(x) - factor * a * x, 0.0).x)
    return solve(jnp.arange(1.0, 6.0)).sum()


print(jax.device_count(), *map(float, jax.jit(jax.value_and_grad(total))(1.0)))
