"""The filter line search with second-order corrections, of Wächter and Biegler (2006).

A trial is judged by two numbers: its violation θ = ‖c + slack‖₁ and its barrier objective φ.
Constants without a reason of their own are those of the paper and of its authors' solver.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg.products import divide, dot
from jaxopt_lite.methods.constrained.interior_point.newton_system import NewtonSystem, longest_step
from jaxopt_lite.methods.constrained.interior_point.scaled import Iterate, Noise

# A trial must gain this share of θ, in θ or in φ; or, by Armijo's rule, this share of the slope.
_VIOLATION_GAIN, _OBJECTIVE_GAIN, _ARMIJO = 1e-5, 1e-8, 1e-8
# Armijo's rule applies if t·(−slope)^2.3 > θ^1.1, and θ is below a share of its first value.
_SLOPE_POWER, _VIOLATION_POWER, _SMALL_VIOLATION = 2.3, 1.1, 1e-4
# θ stays below a multiple of its first value. Unlike in the paper, one step may not multiply it by
# much either: a trial that buys a lower φ that way has left the region where the model holds.
_LARGEST_VIOLATION, _VIOLATION_GROWTH = 1e4, 10.0
# A search fails at this share of the step size below which the model promises no acceptable trial.
_LEAST_STEP_SHARE = 0.05
# Corrections go on while each cuts θ by this factor.
_MOST_CORRECTIONS, _CORRECTION_GAIN = 4, 0.99
# A step covers at most 99 % of the way to a bound, and more as μ falls.
_KEEP = 0.01
# A dual stays within this factor of μ/d.
_DUAL_SPREAD = 1e10
# After a warm start, the least dual of a limit that lets go and of one that blocks, in μ/d.
_RELEASED, _BLOCKING = 0.01, 0.1
# Enough halvings to undo the step of a nearly singular system.
_MOST_TRIALS = 100
_FILTER_SIZE = 8


class Filter(NamedTuple):
    """The latest pairs (θ, φ) that a trial must beat in one of the two."""

    entries: Array
    unit: Array  # of θ: its first value, or 1 if that is more; zero before the first step

    @classmethod
    def empty(cls, unit: Array) -> "Filter":
        return cls(jnp.full((2, _FILTER_SIZE), jnp.inf, unit.dtype), unit)

    def clear(self, when: Array) -> "Filter":
        return self._replace(entries=jnp.where(when, jnp.inf, self.entries))

    def add(self, when: Array, violation: Array, objective: Array) -> "Filter":
        entries = jnp.concatenate([_corner(violation, objective)[:, None], self.entries[:, :-1]], 1)
        return self._replace(entries=jnp.where(when, entries, self.entries))

    def admits(self, violation: Array, objective: Array) -> Array:
        beaten = (violation <= self.entries[0]) | (objective <= self.entries[1])
        return jnp.all(beaten) & (violation <= _LARGEST_VIOLATION * self.unit)


def _corner(violation: Array, objective: Array) -> Array:
    return jnp.stack([(1 - _VIOLATION_GAIN) * violation, objective - _OBJECTIVE_GAIN * violation])


class Search(NamedTuple):
    trial: Iterate  # during the search, with the step of the duals in their place
    value: Array  # of the scaled objective there
    constraints: Array
    accepted: Array
    filter: Filter  # with the old iterate added, unless the step lowered φ by Armijo's rule
    finished: Array
    tries: Array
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
    eps, restoring = scaled.problem.eps, system.softness > 0
    keep = jnp.clip(barrier, 100 * eps, _KEEP)

    def merits(value: Array, residual: Array, distances: Array) -> tuple[Array, Array]:
        value = jnp.where(restoring, divide(dot(residual, residual), 2 * system.softness), value)
        violation = jnp.where(restoring, 0, noise.violation(residual))
        return violation, value + barrier * scaled.barrier(distances)

    residual = scaled.residual(model.constraints, iterate.distances)
    violation, objective = merits(model.value, residual, iterate.distances)
    filter = filter._replace(
        unit=jnp.where(filter.unit > 0, filter.unit, jnp.maximum(violation, 1))
    )
    allowance = noise.objective + 10 * eps * jnp.abs(objective)

    def slope_along(direction: Iterate) -> Array:
        change = scaled.residual(model.jacobian.matvec(direction.x), direction.distances)
        return (
            dot(model.gradient, direction.x)
            + divide(dot(residual, change), system.softness)
            + barrier * dot(scaled.barrier_gradient(iterate.distances), direction.distances)
        )

    def attempt(last: Search) -> Search:
        first = last.tries == 0
        direction = system.direction(barrier, last.target)
        longest = longest_step(iterate.distances, direction.distances, keep)
        step_size = jnp.where(first, longest, last.step_size)
        slope = jnp.where(first, slope_along(direction), last.slope)
        length = jnp.where(last.correcting, longest, step_size)
        x = scaled.box.clip(iterate.x + length * direction.x)
        value, constraints = scaled.values(x)
        distances = _distances(system, x, constraints, length * direction.distances)
        new_residual = scaled.residual(constraints, distances)
        new_violation, new_objective = merits(value, new_residual, distances)

        # Beyond this step size the fall in φ that the model promises outweighs the violation.
        fall = jnp.maximum(-slope, 0)
        switch = divide(violation**_VIOLATION_POWER, fall**_SLOPE_POWER, jnp.inf)
        switch = jnp.where(violation > 0, switch, 0)
        nearly_feasible = violation <= _SMALL_VIOLATION * filter.unit
        armijo = new_objective - allowance <= objective - _ARMIJO * step_size * fall
        corner = _corner(violation, objective)
        improves = (new_violation <= corner[0]) | (new_objective < corner[1])
        finite = jnp.isfinite(value + new_objective + jnp.sum(constraints))
        accepted = finite & jnp.where(nearly_feasible & (step_size > switch), armijo, improves)
        accepted &= restoring | filter.admits(new_violation, new_objective - allowance)

        accepted &= new_violation <= _VIOLATION_GROWTH * jnp.maximum(violation, 1)
        gaining = (new_violation <= _CORRECTION_GAIN * last.violation) & last.correcting
        worse = first & (new_violation >= violation) & (new_violation > 0)
        correcting = finite & (worse | gaining) & (last.tries < _MOST_CORRECTIONS)
        shortest = jnp.minimum(_VIOLATION_GAIN, divide(_OBJECTIVE_GAIN * violation, fall, 1))
        shortest = _LEAST_STEP_SHARE * jnp.minimum(shortest, jnp.where(nearly_feasible, switch, 1))
        vanished = jnp.all(x == iterate.x) & ~first
        hopeless = ~correcting & (~(step_size > 2 * shortest) | vanished | jnp.isnan(slope))
        return Search(
            Iterate(
                x, iterate.multipliers + length * direction.multipliers, distances, direction.duals
            ),
            value,
            constraints,
            accepted,
            filter.add(
                ~restoring & ~(accepted & armijo & (step_size > switch)), violation, objective
            ),
            accepted | hopeless | (last.tries + 1 >= _MOST_TRIALS),
            last.tries + 1,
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
    end = control.while_loop(lambda s: ~s.finished, attempt, start, bound=_MOST_TRIALS)
    duals = _duals(system, end.trial.duals, end.trial.distances, barrier, keep, warm)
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
    system: NewtonSystem, move: Array, distances: Array, barrier: Array, keep: Array, warm: Array
) -> Array:
    """The duals take their own step, the longest that keeps them positive."""
    scaled, old = system.scaled, system.iterate
    central = jnp.where(scaled.present, barrier * scaled.central_products(distances) / distances, 0)
    together = old.duals + longest_step(old.duals, move, keep) * move
    # After a warm start μ is tiny, and each change of the active set would hold up the rest for
    # several steps. So each dual goes as far as it can, and a limit that blocked the step is
    # made active at once.
    apart = jnp.maximum(old.duals + move, jnp.minimum(old.duals, _RELEASED * central))
    blocked = distances < 2 * _KEEP * old.distances
    apart = jnp.where(blocked, jnp.maximum(apart, jnp.minimum(_BLOCKING * central, 1)), apart)
    duals = jnp.where(warm, apart, together)
    duals = jnp.clip(duals, central / _DUAL_SPREAD, central * _DUAL_SPREAD)
    return jnp.maximum(duals, jnp.where(scaled.present, jnp.finfo(duals.dtype).tiny, 0))
