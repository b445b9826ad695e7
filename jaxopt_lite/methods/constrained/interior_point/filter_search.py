"""The filter line search with second-order corrections, of Wächter and Biegler (2006).

A trial is judged by two numbers: its violation θ = ‖c + slack‖₁ and its barrier objective φ.
Constants without a reason of their own are those of the paper and of Ipopt, with the paper's names.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg import divide, dot
from jaxopt_lite.methods.constrained.interior_point.newton_system import NewtonSystem
from jaxopt_lite.methods.constrained.interior_point.scaled import Iterate, Noise, step_to_boundary

# A trial must lower θ or φ by a fraction γ of θ; or, by Armijo's rule, φ by η_φ of the slope.
_GAMMA_THETA, _GAMMA_PHI, _ETA_PHI = 1e-5, 1e-8, 1e-8
# Switching condition: Armijo's rule applies if t·(−slope)^2.3 > θ^1.1, and θ is below a fraction
# of its first value.
_S_PHI, _S_THETA, _THETA_MIN = 2.3, 1.1, 1e-4
# θ stays below a multiple of its first value. Unlike in the paper, one step may not multiply it by
# much either: a trial that lowers φ that way has left the region where the model holds.
_THETA_MAX, _THETA_GROWTH = 1e4, 10.0
# A search fails at this fraction of the step below which the model predicts no acceptable trial.
_GAMMA_ALPHA = 0.05
# Second-order corrections go on while each cuts θ by this factor.
_MAX_SOC, _KAPPA_SOC = 4, 0.99
# 1 − τ_min: a step covers at most 99 % of the way to a bound, and more as μ falls.
_BOUNDARY_MARGIN = 0.01
# A dual stays within this factor of μ/d.
_KAPPA_SIGMA = 1e10
# After a warm start, the least dual of a limit that is released and of one that blocks, in μ/d.
_RELEASED, _BLOCKING = 0.01, 0.1
# Enough halvings to undo the step of a nearly singular system.
_MAX_TRIALS = 100
_FILTER_SIZE = 8


class Filter(NamedTuple):
    """The latest pairs (θ, φ) that a trial must improve on in one of the two."""

    entries: Array
    reference: Array  # the first θ, or 1 if that is more; zero before the first step

    @classmethod
    def empty(cls, reference: Array) -> "Filter":
        return cls(jnp.full((2, _FILTER_SIZE), jnp.inf, reference.dtype), reference)

    def clear(self, when: Array) -> "Filter":
        return self._replace(entries=jnp.where(when, jnp.inf, self.entries))

    def add(self, when: Array, violation: Array, objective: Array) -> "Filter":
        entries = jnp.concatenate([_corner(violation, objective)[:, None], self.entries[:, :-1]], 1)
        return self._replace(entries=jnp.where(when, entries, self.entries))

    def admits(self, violation: Array, objective: Array) -> Array:
        acceptable = (violation <= self.entries[0]) | (objective <= self.entries[1])
        return jnp.all(acceptable) & (violation <= _THETA_MAX * self.reference)


def _corner(violation: Array, objective: Array) -> Array:
    return jnp.stack([(1 - _GAMMA_THETA) * violation, objective - _GAMMA_PHI * violation])


class Search(NamedTuple):
    trial: Iterate  # during the search, with the step of the duals in their place
    value: Array  # of the scaled objective there
    constraints: Array
    accepted: Array
    filter: Filter  # with the old iterate added, unless the step lowered φ by Armijo's rule
    finished: Array
    trials: Array
    step_size: Array  # along the uncorrected direction; at first, unknown
    slope: Array  # of φ along it
    correcting: Array  # the next trial is a correction
    target: Array  # the residual that the next direction removes
    violation: Array  # of the last trial


def search(
    system: NewtonSystem, barrier: Array, filter: Filter, noise: Noise, warm: Array
) -> Search:
    """Backtrack along the Newton direction until a trial is acceptable, or the step too short.

    In restoration, φ holds the squared residual in place of f and θ is zero, so that only
    Armijo's rule is left.
    """
    scaled, iterate, model = system.scaled, system.iterate, system.model
    eps, rho = scaled.problem.eps, system.restoration_penalty
    restoring = rho > 0
    margin = jnp.clip(barrier, 100 * eps, _BOUNDARY_MARGIN)

    def merits(value: Array, residual: Array, distances: Array) -> tuple[Array, Array]:
        value = jnp.where(restoring, divide(dot(residual, residual), 2 * rho), value)
        violation = jnp.where(restoring, 0, noise.violation(residual))
        return violation, value + barrier * scaled.barrier(distances)

    residual = scaled.residual(model.constraints, iterate.distances)
    violation, objective = merits(model.value, residual, iterate.distances)
    reference_theta = jnp.where(filter.reference > 0, filter.reference, jnp.maximum(violation, 1))
    filter = filter._replace(reference=reference_theta)
    rounding = noise.objective + 10 * eps * jnp.abs(objective)

    def slope_along(direction: Iterate) -> Array:
        change = scaled.residual(model.jacobian.matvec(direction.x), direction.distances)
        return (
            dot(model.gradient, direction.x)
            + divide(dot(residual, change), rho)
            + barrier * dot(scaled.barrier_gradient(iterate.distances), direction.distances)
        )

    def attempt(last: Search) -> Search:
        first = last.trials == 0
        direction = system.direction(barrier, last.target)
        alpha_max = step_to_boundary(iterate.distances, direction.distances, margin)
        step_size = jnp.where(first, alpha_max, last.step_size)
        slope = jnp.where(first, slope_along(direction), last.slope)
        length = jnp.where(last.correcting, alpha_max, step_size)
        x = scaled.box.clip(iterate.x + length * direction.x)
        value, constraints = scaled.values(x)
        distances = _distances(system, x, constraints, length * direction.distances)
        new_residual = scaled.residual(constraints, distances)
        new_violation, new_objective = merits(value, new_residual, distances)

        # Beyond this step size the decrease in φ that the model predicts outweighs the violation.
        decrease = jnp.maximum(-slope, 0)
        switch = divide(violation**_S_THETA, decrease**_S_PHI, jnp.inf)
        switch = jnp.where(violation > 0, switch, 0)
        nearly_feasible = violation <= _THETA_MIN * filter.reference
        armijo = new_objective - rounding <= objective - _ETA_PHI * step_size * decrease
        corner = _corner(violation, objective)
        improves = (new_violation <= corner[0]) | (new_objective < corner[1])
        finite = jnp.isfinite(value + new_objective + jnp.sum(constraints))
        accepted = finite & jnp.where(nearly_feasible & (step_size > switch), armijo, improves)
        accepted &= restoring | filter.admits(new_violation, new_objective - rounding)

        accepted &= new_violation <= _THETA_GROWTH * jnp.maximum(violation, 1)
        improving = (new_violation <= _KAPPA_SOC * last.violation) & last.correcting
        worse = first & (new_violation >= violation) & (new_violation > 0)
        correcting = finite & (worse | improving) & (last.trials < _MAX_SOC)
        alpha_min = jnp.minimum(_GAMMA_THETA, divide(_GAMMA_PHI * violation, decrease, 1))
        alpha_min = _GAMMA_ALPHA * jnp.minimum(alpha_min, jnp.where(nearly_feasible, switch, 1))
        vanished = jnp.all(x == iterate.x) & ~first
        failed = ~correcting & (~(step_size > 2 * alpha_min) | vanished | jnp.isnan(slope))
        y = iterate.multipliers + length * direction.multipliers
        augment = ~restoring & ~(accepted & armijo & (step_size > switch))
        return Search(
            Iterate(x, y, distances, direction.duals),
            value,
            constraints,
            accepted,
            filter.add(augment, violation, objective),
            accepted | failed | (last.trials + 1 >= _MAX_TRIALS),
            last.trials + 1,
            jnp.where(correcting | accepted, step_size, step_size / 2),
            slope,
            correcting,
            jnp.where(correcting, length * last.target + new_residual, residual),
            new_violation,
        )

    no, zero = jnp.bool(False), jnp.zeros_like(objective)
    start = Search(
        iterate, zero, residual, no, filter, no, jnp.int32(0), zero, zero, no, residual, zero
    )
    end = control.while_loop(lambda s: ~s.finished, attempt, start, bound=_MAX_TRIALS)
    duals = _duals(system, end.trial.duals, end.trial.distances, barrier, margin, warm)
    return end._replace(trial=end.trial._replace(duals=duals))


def _distances(system: NewtonSystem, x: Array, constraints: Array, move: Array) -> Array:
    """The distances at the trial x, to which the Newton step would `move` them."""
    scaled, tracked = system.scaled, system.iterate.distances + move
    measured = scaled.distances(x, constraints)
    # Within a few roundings of a bound, x itself cannot tell the distance. A slack that rises
    # to meet its constraint lowers both θ and φ.
    rounding = 4 * scaled.problem.eps * jnp.abs(x)
    least = scaled.pairs(rounding, rounding, tracked[scaled.bound_count :])
    return jnp.where(measured > least, measured, tracked)


def _duals(
    system: NewtonSystem, move: Array, distances: Array, barrier: Array, margin: Array, warm: Array
) -> Array:
    """The duals take their own step, the longest that keeps them positive."""
    scaled, old = system.scaled, system.iterate
    central = jnp.where(scaled.present, barrier * scaled.central_products(distances) / distances, 0)
    common = old.duals + step_to_boundary(old.duals, move, margin) * move
    # After a warm start μ is tiny, and each change of the active set would hold up the rest for
    # several steps. So each dual goes as far as it can, and a limit that blocked the step is
    # made active at once.
    own = jnp.maximum(old.duals + move, jnp.minimum(old.duals, _RELEASED * central))
    blocked = distances < 2 * _BOUNDARY_MARGIN * old.distances
    own = jnp.where(blocked, jnp.maximum(own, jnp.minimum(_BLOCKING * central, 1)), own)
    duals = jnp.where(warm, own, common)
    duals = jnp.clip(duals, central / _KAPPA_SIGMA, central * _KAPPA_SIGMA)
    return jnp.maximum(duals, jnp.where(scaled.present, jnp.finfo(duals.dtype).tiny, 0))
