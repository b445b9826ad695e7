"""The barrier parameter: chosen afresh at each step while that makes progress.

Mehrotra's probe proposes it. A step that leaves the KKT error above its reference value gets the
monotone rule of Fiacco and McCormick instead, which holds μ until its barrier problem is solved. So
the error tends to zero, or that rule's convergence theory applies (Nocedal, Wächter and Waltz).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar
from jaxopt_lite.linalg import divide, max_norm
from jaxopt_lite.methods.constrained.interior_point.newton_system import NewtonSystem
from jaxopt_lite.methods.constrained.interior_point.scaled import Noise, step_to_boundary

# A barrier problem is solved when its error is this many times μ; μ then falls to 0.2μ or μ^1.5.
_KAPPA_EPSILON, _KAPPA_MU, _THETA_MU = 10.0, 0.2, 1.5
# Multipliers that are on average larger than this loosen the tests on the duals.
_S_MAX = 100.0
# Free mode goes on while the KKT error falls to this fraction of the reference.
_PROGRESS = 0.9
# The least centring parameter σ, the factor on the mean of d·z. Nor may μ fall below a fraction of
# the other errors, lest the iterate reach its bounds before it knows which are active.
_SIGMA_MIN, _SAFEGUARD = 1e-4, 0.1


class Barrier(NamedTuple):
    value: Array  # μ
    reference: Array  # the KKT error when μ was last chosen freely


def update(
    system: NewtonSystem, barrier: Barrier, noise: Noise, stalled: Array, mu_max: Scalar | None
) -> tuple[Barrier, Array, Array]:
    """μ for this step, whether the old one's barrier problem is done with, and whether μ changed.

    If the last step `stalled`, μ falls regardless. The probe may raise it up to `mu_max`; without
    that, only the monotone rule applies.
    """
    scaled, iterate, model, old = system.scaled, system.iterate, system.model, barrier.value
    y, products = scaled.multipliers(iterate), iterate.distances * iterate.duals
    total = jnp.sum(jnp.abs(iterate.multipliers)) + jnp.sum(iterate.duals)
    s_d = jnp.maximum(total / (_S_MAX * max(y.size + scaled.bound_count, 1)), 1)
    gradient = scaled.lagrangian_gradient(iterate, model)
    residual = scaled.residual(model.constraints, iterate.distances)
    dual = jnp.where(scaled.fixed, 0, jnp.abs(gradient) - noise.lagrangian_gradient)
    dual_error = jnp.max(dual, initial=0) / s_d
    primal = jnp.abs(residual - system.restoration_penalty * y) - noise.constraints
    error = jnp.maximum(dual_error, jnp.max(primal, initial=0))
    max_product = max_norm(products)
    solved = stalled | (jnp.maximum(error, (max_product - old) / s_d) <= _KAPPA_EPSILON * old)
    new = jnp.where(solved, jnp.minimum(_KAPPA_MU * old, old**_THETA_MU), old)
    floor = scaled.problem.eps**2
    if not products.size or mu_max is None:
        return barrier._replace(value=jnp.maximum(new, floor)), solved, solved

    # Aim at μ = 0: the further that step can go, the less centring is needed.
    affine = system.direction(jnp.zeros_like(old), residual, refine=False)
    pairs = (iterate.distances, affine.distances), (iterate.duals, affine.duals)
    affine_mean = scaled.mean_product(*(v + step_to_boundary(v, dv, 0.0) * dv for v, dv in pairs))
    mean = scaled.mean_product(iterate.distances, iterate.duals)
    proposal = jnp.maximum(
        mean * jnp.fmax(divide(affine_mean, mean) ** 3, _SIGMA_MIN),
        jnp.minimum(old, _SAFEGUARD * jnp.minimum(error, error**2)),
    )
    kkt_error = jnp.maximum(error, max_product / s_d)
    free = (kkt_error <= _PROGRESS * barrier.reference) & (system.restoration_penalty == 0)
    new = jnp.where(free, jnp.minimum(proposal, jnp.where(solved, new, mu_max)), new)
    reference = jnp.where(free, kkt_error, barrier.reference)
    return Barrier(jnp.maximum(new, floor), reference), solved, solved | free
