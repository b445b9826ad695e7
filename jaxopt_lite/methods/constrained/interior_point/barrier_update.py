"""The barrier parameter: chosen afresh at each step while that makes progress.

Mehrotra's probe proposes it. A step that leaves the KKT error above its record gets the monotone
rule of Fiacco and McCormick instead, which holds μ until its barrier problem is solved; so either
the error tends to zero, or that rule's convergence theory applies (Nocedal, Wächter and Waltz).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.struct import Scalar
from jaxopt_lite.linalg.products import divide, max_norm
from jaxopt_lite.methods.constrained.interior_point.newton_system import NewtonSystem, longest_step
from jaxopt_lite.methods.constrained.interior_point.scaled import Noise

# A barrier problem is solved when its error is this many times μ; μ then falls to 0.2μ or μ^1.5.
_SOLVED, _LINEAR_FALL, _SUPERLINEAR_FALL = 10.0, 0.2, 1.5
# Multipliers that are on average larger than this loosen the tests on the duals.
_LARGE_MULTIPLIER = 100.0
# An error sets a record if it is this share of the last.
_PROGRESS = 0.9
# The probe may cut the mean of d·z by this factor at most. It may not cut μ below a share of the
# other errors, lest the iterate reach its bounds before it knows which are active.
_DEEPEST_CUT, _ERROR_SHARE = 1e-4, 0.1


class Barrier(NamedTuple):
    value: Array  # μ
    record: Array  # the KKT error when μ was last chosen freely


class Update(NamedTuple):
    barrier: Barrier
    solved: Array  # the barrier problem for the old μ is done with
    changed: Array


def update(
    system: NewtonSystem, barrier: Barrier, noise: Noise, stuck: Array, largest: Scalar | None
) -> Update:
    """The barrier parameter for this step. If the last one was `stuck`, it falls regardless.

    The probe may raise it up to `largest`; without that, only the monotone rule applies.
    """
    scaled, iterate, model, old = system.scaled, system.iterate, system.model, barrier.value
    y, products = scaled.multipliers(iterate), iterate.distances * iterate.duals
    total = jnp.sum(jnp.abs(iterate.multipliers)) + jnp.sum(iterate.duals)
    weight = jnp.maximum(total / (_LARGE_MULTIPLIER * max(y.size + scaled.bound_count, 1)), 1)
    force = scaled.force(iterate, model)
    residual = scaled.residual(model.constraints, iterate.distances)
    error = jnp.maximum(
        jnp.max(jnp.where(scaled.fixed, 0, jnp.abs(force) - noise.force), initial=0) / weight,
        jnp.max(jnp.abs(residual - system.softness * y) - noise.constraints, initial=0),
    )
    worst = max_norm(products)
    solved = stuck | (jnp.maximum(error, (worst - old) / weight) <= _SOLVED * old)
    new = jnp.where(solved, jnp.minimum(_LINEAR_FALL * old, old**_SUPERLINEAR_FALL), old)
    floor = scaled.problem.eps**2
    if not products.size or largest is None:
        return Update(barrier._replace(value=jnp.maximum(new, floor)), solved, solved)

    # Aim at μ = 0: the further that step can go, the less centring is needed.
    affine = system.direction(jnp.zeros_like(old), residual, refine=False)
    pairs = (iterate.distances, affine.distances), (iterate.duals, affine.duals)
    reached = scaled.mean_product(*(v + longest_step(v, move, 0.0) * move for v, move in pairs))
    mean = scaled.mean_product(iterate.distances, iterate.duals)
    proposal = jnp.maximum(
        mean * jnp.fmax(divide(reached, mean) ** 3, _DEEPEST_CUT),
        jnp.minimum(old, _ERROR_SHARE * jnp.minimum(error, error**2)),
    )
    kkt_error = jnp.maximum(error, worst / weight)
    free = (kkt_error <= _PROGRESS * barrier.record) & (system.softness == 0)
    new = jnp.where(free, jnp.minimum(proposal, jnp.where(solved, new, largest)), new)
    record = jnp.where(free, kkt_error, barrier.record)
    return Update(Barrier(jnp.maximum(new, floor), record), solved, solved | free)
