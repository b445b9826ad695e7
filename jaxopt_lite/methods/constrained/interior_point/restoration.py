"""Feasibility restoration: when no step is acceptable, forget f and only reduce the violation.

The same Newton steps then minimise ‖c + slack‖² / 2ρ plus the barrier, with ρ the largest residual
on entry. That ends as soon as the filter admits the iterate, or at a least violation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.products import divide, max_norm, root
from jaxopt_lite.methods.constrained.interior_point.scaled import Iterate, Scaled
from jaxopt_lite.problems.constrained.kkt import sizes

# The first barrier parameter, as a share of ρ and at most.
_BARRIER_SHARE, _LARGEST_BARRIER = 1e-2, 0.1
# A weight of this times √μ on the relative step keeps x from drifting where c does not care.
_DAMPING = 1e-2
# Restoration ends once this share of the violation is left; for the second, whatever the filter.
ENOUGH, PLENTY = 0.9, 1e-3
# The duals on leaving. A larger one would only say that the iterate is jammed against a bound.
_LARGEST_DUAL = 1e3


class Restoration(NamedTuple):
    softness: Array  # ρ, or zero outside restoration
    violation: Array  # θ on entry
    barrier: Array  # μ on entry, to go back to

    @property
    def active(self) -> Array:
        return self.softness > 0

    def damping(self, x: Array, barrier: Array) -> Array:
        """What to add to the diagonal of the Hessian."""
        return jnp.where(self.active, _DAMPING * root(barrier), 0) / sizes(x) ** 2


def enter(
    scaled: Scaled, iterate: Iterate, constraints: Array, violation: Array, barrier: Array
) -> tuple[Restoration, Iterate, Array]:
    """The restoration, with its first iterate and barrier parameter."""
    softness = max_norm(scaled.residual(constraints, iterate.distances))
    first = jnp.minimum(_BARRIER_SHARE * softness, _LARGEST_BARRIER)
    # The best slack solves s·(c + s) = μρ.
    equalities, c = jnp.split(constraints, [scaled.problem.eq_count])
    spread = root(c**2 + 4 * first * softness)
    slacks = jnp.where(c > 0, divide(2 * first * softness, spread + c), (spread - c) / 2)
    distances = jnp.concatenate([iterate.distances[: scaled.bound_count], slacks])
    duals = _central_duals(scaled, distances, first, 1.0)
    iterate = Iterate(iterate.x, divide(equalities, softness), distances, duals)
    return Restoration(softness, violation, barrier), iterate, first


def leave(
    scaled: Scaled, iterate: Iterate, restoration: Restoration
) -> tuple[Restoration, Iterate, Array]:
    """The same three, for going on with f. The multipliers of restoration are of no use to it."""
    duals = _central_duals(scaled, iterate.distances, restoration.barrier, _LARGEST_DUAL)
    iterate = iterate._replace(multipliers=jnp.zeros_like(iterate.multipliers), duals=duals)
    ended = restoration._replace(softness=jnp.zeros_like(restoration.softness))
    return ended, iterate, restoration.barrier


def _central_duals(scaled: Scaled, distances: Array, barrier: Array, most: float) -> Array:
    return jnp.where(scaled.present, jnp.minimum(divide(barrier, distances), most), 0)
