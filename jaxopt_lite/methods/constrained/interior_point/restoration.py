"""Feasibility restoration: when no step is acceptable, forget f and only reduce the violation.

The same Newton steps then minimise ‖c + slack‖² / 2ρ plus the barrier, with ρ the largest residual
on entry. That ends as soon as the filter admits the iterate, or at a least violation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg import divide, max_norm, root
from jaxopt_lite.methods.constrained.interior_point.scaled import Iterate, Scaled
from jaxopt_lite.problems.constrained.kkt import sizes

# The first barrier parameter, as a fraction of ρ and at most.
_BARRIER_FRACTION, _MAX_BARRIER = 1e-2, 0.1
# A proximity term, this times √μ on the relative step, keeps x from drifting where c is constant.
_PROXIMITY_WEIGHT = 1e-2
# Restoration ends once this fraction of the violation is left; for the second, whatever the filter.
KAPPA_RESTO, KAPPA_UNFILTERED = 0.9, 1e-3
# The duals on leaving. A larger one would only say that the iterate is jammed against a bound.
_MAX_DUAL = 1e3


class Restoration(NamedTuple):
    penalty: Array  # ρ, or zero outside restoration
    violation: Array  # θ on entry
    barrier: Array  # μ on entry, to go back to

    @property
    def active(self) -> Array:
        return self.penalty > 0

    def proximity(self, x: Array, barrier: Array) -> Array:
        """The diagonal of the proximity term's Hessian."""
        return jnp.where(self.active, _PROXIMITY_WEIGHT * root(barrier), 0) / sizes(x) ** 2


def enter(
    scaled: Scaled, iterate: Iterate, constraints: Array, violation: Array, barrier: Array
) -> tuple[Restoration, Iterate, Array]:
    """The restoration, with its first iterate and barrier parameter."""
    penalty = max_norm(scaled.residual(constraints, iterate.distances))
    first = jnp.minimum(_BARRIER_FRACTION * penalty, _MAX_BARRIER)
    # The best slack solves s·(c + s) = μρ.
    equalities, c = jnp.split(constraints, [scaled.problem.eq_count])
    radical = root(c**2 + 4 * first * penalty)
    slacks = jnp.where(c > 0, divide(2 * first * penalty, radical + c), (radical - c) / 2)
    distances = jnp.concatenate([iterate.distances[: scaled.bound_count], slacks])
    duals = _central_duals(scaled, distances, first, 1.0)
    iterate = Iterate(iterate.x, divide(equalities, penalty), distances, duals)
    return Restoration(penalty, violation, barrier), iterate, first


def leave(
    scaled: Scaled, iterate: Iterate, restoration: Restoration
) -> tuple[Restoration, Iterate, Array]:
    """The same three, for going on with f. The multipliers of restoration are of no use to it."""
    duals = _central_duals(scaled, iterate.distances, restoration.barrier, _MAX_DUAL)
    iterate = iterate._replace(multipliers=jnp.zeros_like(iterate.multipliers), duals=duals)
    ended = restoration._replace(penalty=jnp.zeros_like(restoration.penalty))
    return ended, iterate, restoration.barrier


def _central_duals(scaled: Scaled, distances: Array, barrier: Array, most: float) -> Array:
    return jnp.where(scaled.present, jnp.minimum(divide(barrier, distances), most), 0)
