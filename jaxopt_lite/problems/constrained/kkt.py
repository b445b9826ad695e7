"""The stopping rule for problems with constraints: the KKT conditions, each on its own scale.

With c = (eq, ineq), multipliers y and the Lagrangian's gradient F = ∇f + Jᵀy, the first test bounds

- stationarity, |Fⱼ| / max(1, |∇fⱼ|); or, if less, |Fⱼ|·(distance to the bound that opposes Fⱼ) / g;
- feasibility, the violation of cᵢ;
- complementarity, |yᵢcᵢ| / g, with g = max(1, maxⱼ|xⱼ∇fⱼ|); and the sum of those / max(n, 100).

The second, in `scales`, bounds each Fⱼ and cᵢ by its own terms, with the multipliers of slack
constraints set to zero. The multipliers that are left mark the active set.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Scalar, Status, control, first_status
from jaxopt_lite.engine import Measure
from jaxopt_lite.linalg import max_norm, or_one
from jaxopt_lite.problems.bounds import Bounds
from jaxopt_lite.problems.scales import Candidate, Probed, Scales, beside_bounds

# Multipliers couple the coordinates, so no scale is below this fraction of the largest slope.
_COUPLING_IN_DOUBLE = 1e-3
# The step of a finite difference, relative to the size of x.
FD_STEP = 1e-3
# The value is too high by the sum of the gaps: of at most this many, or one for each variable.
_GAPS_ALLOWED = 100
# An iterate beyond this, in float64 and in float32, has diverged.
_DIVERGED_IN_DOUBLE, _DIVERGED_IN_SINGLE = 1e30, 1e15


class Point(NamedTuple):
    """A primal-dual point. It holds no matrix: one `vjp` of the constraints gives Jᵀy.

    The multipliers of the bounds are not stored, since they are the part of the Lagrangian's
    gradient that the bounds oppose.
    """

    x: Array
    value: Array  # f(x)
    gradient: Array  # ∇f(x)
    constraints: Array  # c(x): the equalities, then the inequalities
    multipliers: Array  # y, in the same order; nonnegative for inequalities
    lagrangian_gradient: Array  # ∇f(x) + J(x)ᵀy


def sizes(x: Array, unit: Scalar = 1.0) -> Array:
    """The magnitude of each coordinate, or its `unit` if that is more."""
    return jnp.maximum(jnp.abs(x), unit)


def generic_direction(like: Array, seed: Array | int = 0) -> Array:
    """A direction with entries of about ±1, uneven so that terms such as x₁ − x₂ do not cancel."""
    sines = jnp.sin((seed + 2.0) * jnp.arange(1, like.size + 1)).astype(like.dtype)
    return (sines + jnp.sign(sines)) / 1.5


def is_finite(values: Point | Array) -> Array:
    return jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(values)))


class KKTForm(Probed):
    """A problem that is solved where the Karush-Kuhn-Tucker conditions hold."""

    @property
    def box(self) -> Bounds:
        raise NotImplementedError

    @property
    def is_inequality(self) -> Array:
        raise NotImplementedError

    def evaluate(self, x: Array, multipliers: Array | None = None) -> Point:
        raise NotImplementedError

    def violation(self, constraints: Array) -> Array:
        """By how much each constraint is violated, with its sign."""
        return jnp.where(self.is_inequality & (constraints < 0), 0, constraints)

    def distance_to_bound(self, point: Point) -> Array:
        """From each coordinate to the bound that opposes the Lagrangian's gradient."""
        x, F = point.x, point.lagrangian_gradient
        return jnp.where(F > 0, x - self.box.lower, self.box.upper - x)

    def gradient_scale(self, point: Point) -> Array:
        """What the first test divides each entry of the Lagrangian's gradient by."""
        slopes = jnp.abs(point.gradient)
        floor = (_COUPLING_IN_DOUBLE if self.is_double else 1) * max_norm(slopes)
        return jnp.maximum(slopes, jnp.maximum(floor, 1))

    def gap_scale(self, point: Point, least: Scalar = 1.0) -> Array:
        """What it divides a multiplier times its constraint by."""
        return jnp.maximum(least, max_norm(point.gradient * point.x))

    def measure(self, point: Point, previous: tuple[Point, Measure] | None, tol: Scalar) -> Measure:
        # The test is no part of what `diff="unrolled"` differentiates.
        detached, at, previous = lax.stop_gradient((self, point, previous))
        z, rows = _stacked(at)
        scales = Scales.at_start(z, rows) if previous is None else previous[1].scales.after_step(z)
        largest_error = functools.partial(detached._largest_error, at)
        optimality, weighted = scales.first_test(largest_error)
        residual = _progress(largest_error(1.0), weighted)
        size = max_norm(at.x)
        diverged = size > (_DIVERGED_IN_DOUBLE if self.is_double else _DIVERGED_IN_SINGLE)
        feasible = max_norm(detached.violation(at.constraints)) <= 100 * self.eps * size
        status = first_status((diverged & feasible & (at.value < -1), Status.UNBOUNDED))
        return Measure(point.value, optimality, residual, status, None, scales)

    def _largest_error(self, point: Point, weights: Scalar, rounding: Scalar = 0) -> Array:
        """`rounding` is how far each constraint may be from zero and yet count as active."""
        F_weights, c_weights = self._split(weights + jnp.zeros_like(_stacked(point)[1]))
        F, y, gap = jnp.abs(point.lagrangian_gradient), point.multipliers, self.gap_scale(point)
        weight = jnp.minimum(F_weights, 1 / self.gradient_scale(point) * jnp.maximum(F_weights, 1))
        weight = jnp.minimum(weight, self.distance_to_bound(point) / gap)
        outside = jnp.abs(point.x - self.box.clip(point.x))
        distance = jnp.maximum(jnp.abs(point.constraints) - rounding, 0)
        gaps = jnp.abs(y) * jnp.where(self.is_inequality & (y < 0), 1 + distance, distance)
        errors = jnp.abs(self.violation(point.constraints)) * c_weights
        worst = jnp.maximum(
            max_norm(jnp.maximum(F * weight, outside)),
            max_norm(jnp.maximum(errors, gaps / gap)),
        )
        if gaps.size > (allowed := max(self.size, _GAPS_ALLOWED)):
            worst = jnp.maximum(worst, jnp.sum(gaps) / (allowed * gap))
        # A maximum, on some backends, hides NaN; a sum does not.
        return jnp.where(jnp.isnan(jnp.sum(F * weight) + jnp.sum(gaps)), jnp.nan, worst)

    def verify(self, point: Point, measure: Measure, tol: Array, stalled: Array) -> Measure:
        plain = self._largest_error(point, 1.0)
        noisy = plain > tol
        verdict = self.examine(*_stacked(point), measure.scales, tol, stalled, noisy)
        F_rounding, c_rounding = self._split(verdict.rounding)

        def capped(rounding: Array) -> Array:
            # Huge multipliers make errors as large as ∇f itself, and then F proves nothing.
            slopes = jnp.maximum(self._split(measure.scales.first)[0], self.gradient_scale(point))
            slopes = jnp.maximum(slopes, self.differences(point).gradient / FD_STEP)
            return jnp.minimum(rounding, self.default_tol**0.5 * max_norm(slopes))

        rounding = jnp.concatenate([control.when(noisy, capped, F_rounding), c_rounding])
        weights = 1 / jnp.maximum(rounding / self.default_tol, 1)
        absolute = self._largest_error(point, weights, c_rounding)
        return measure._replace(
            optimality=jnp.maximum(absolute, verdict.optimality),
            residual=_progress(plain, self._largest_error(point, verdict.scales.weights)),
            scales=verdict.scales,
        )

    # The conditions as `Probed` sees them: z = (x, y) and rows = (F, c).

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return vector[: self.size], vector[self.size :]

    def rows(self, z: Array) -> Array:
        return _stacked(self.evaluate(*self._split(z)))[1]

    def confine(self, z: Array) -> Array:
        x, y = self._split(z)
        return jnp.concatenate([self.box.clip(x), y])

    def errors(self, z: Array, rows: Array, terms: Array) -> tuple[Array, Array]:
        (x, y), (F, c), (F_terms, c_terms) = map(self._split, (z, rows, terms))
        c_errors = jnp.abs(jnp.where(y == 0, self.violation(c), c))
        c_errors = jnp.where(self.is_inequality & (y < 0), jnp.inf, c_errors)
        return jnp.concatenate([beside_bounds(F, F_terms, x, *self.box), c_errors]), terms

    def without_slack(self, candidate: Candidate, tol: Array, drop_tiny: Array) -> Array:
        (x, y), (_, c), (F_terms, c_terms) = map(self._split, candidate[:3])
        accuracy, failed = self.accuracy(tol), self._split(candidate.errors)[1] > tol
        slack = self.is_inequality & (failed & (c < 0) | (y < 0))
        tiny = drop_tiny & (jnp.abs(y) * c_terms <= accuracy * max_norm(F_terms * x))
        return jnp.concatenate([x, jnp.where(slack | tiny, 0, y)])

    # Finite differences, for methods.

    def perturbed(self, x: Array, step: Scalar, seed: Array | int = 0, unit: Scalar = 1.0) -> Array:
        """x moved by `step` times its `sizes`, in no special direction, within the bounds."""
        move = step * sizes(x, unit) * generic_direction(x, seed)
        blocked = (x + move < self.box.lower) | (x + move > self.box.upper)
        return self.box.clip(x + jnp.where(blocked, -move, move))

    def differences(self, point: Point, seed: Array | int = 0, unit: Scalar = 1.0) -> Point:
        """How far each part of `point` moves if x is `perturbed` by `FD_STEP`."""
        moved = self.evaluate(self.perturbed(point.x, FD_STEP, seed, unit), point.multipliers)
        changes = jax.tree.map(lambda new, old: jnp.abs(new - old), moved, point)
        return jax.tree.map(lambda change: jnp.where(change < jnp.inf, change, 0), changes)

    def active_set(self, point: Point, scales: Scales) -> tuple[Array, Array]:
        """Which constraints are active, and which coordinates are at a bound.

        A verification that x has passed has shown that. Elsewhere, one is taken for active if its
        multiplier outweighs its slack.
        """
        (extents, _), (_, zeroed) = self._split(scales.extents), self._split(scales.zeroed)
        unit, distance = or_one(sizes(point.x, extents)), self.distance_to_bound(point)
        gap = or_one(max_norm(point.gradient * unit))
        slopes = self.differences(point, unit=unit).constraints / FD_STEP
        active = point.multipliers * slopes**2 > jnp.maximum(-point.constraints, 0) * gap
        steps = jnp.minimum(unit, self.box.upper - self.box.lower) ** 2 / gap
        own_steps = self._split(scales.step_sizes(_stacked(point)[0], 0.0))[0]
        steps = jnp.where(scales.certified, own_steps, steps)
        at_bound = (steps * jnp.abs(point.lagrangian_gradient) > distance) | (distance <= 0)
        return jnp.where(scales.certified, ~zeroed, active) | ~self.is_inequality, at_bound


def _progress(plain: Array, weighted: Array) -> Array:
    """Where no solution is attained, the weighted error alone ranks a far point with a near one."""
    return jnp.where(plain < weighted, jnp.sqrt(plain) * jnp.sqrt(weighted), weighted)


def _stacked(point: Point) -> tuple[Array, Array]:
    """z and the rows of the conditions."""
    z = jnp.concatenate([point.x, point.multipliers])
    return z, jnp.concatenate([point.lagrangian_gradient, point.constraints])
