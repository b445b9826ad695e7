"""The stopping rule for problems with constraints: the KKT conditions, each on its own scale.

With c = (eq, ineq), multipliers y and the force F = ∇f + Jᵀy, optimality is the largest of

- stationarity, |Fⱼ| / max(s, |∇fⱼ|); or, if less, |Fⱼ|·(distance to the bound that opposes Fⱼ) / g;
- feasibility, (violation of cᵢ) / sᵢ;
- complementarity, |yᵢcᵢ| / g, with g = max(s, maxⱼ|xⱼ∇fⱼ|); and the sum of those / max(n, 100).

For functions of ordinary size s and sᵢ are 1. As in `stationarity`, they shrink for very flat
functions, and grow only after a stall, to the size of the functions' own rounding errors.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.core.struct import Scalar
from jaxopt_lite.engine.form import Form, Measure
from jaxopt_lite.linalg.products import divide, max_norm
from jaxopt_lite.problems.bounds import Bounds

# In float64 the plain test leaves digits to spare, so only a size below this tightens it.
_FLAT_IN_DOUBLE = 1e-3
# At a degenerate minimum, such as that of x⁴, the curvature vanishes; the scale must not.
_LEAST_SCALE = 1e-6
# Multipliers couple the coordinates, so none is held to less than this share of the steepest.
_SHARED_IN_DOUBLE = 1e-3
# Probes move x by this share of its size to find slopes, and by a few roundings to find errors.
SLOPE_PROBE = 1e-3
_ROUNDING_PROBES = (2.0, 3.0, 4.0, 5.0)
# Steps couple the coordinates, so none can be driven far below the error of the noisiest.
_SHARED_ERROR = 1e-2
# The value is too high by the sum of the gaps: of at most this many, or one for each variable.
_GAPS_ALLOWED = 100
# An iterate beyond this, in float64 and in float32, has run away.
_FAR_IN_DOUBLE, _FAR_IN_SINGLE = 1e30, 1e15


class Point(NamedTuple):
    """A primal-dual point. It holds no matrix: one `vjp` of the constraints gives `force`.

    The multipliers of the bounds are not stored, since they are the part of `force` that the
    bounds oppose.
    """

    x: Array
    value: Array  # f(x)
    gradient: Array  # ∇f(x)
    constraints: Array  # c(x): the equalities, then the inequalities
    multipliers: Array  # y, in the same order; nonnegative for inequalities
    force: Array  # ∇f(x) + J(x)ᵀy


class Gauge(NamedTuple):
    sensitivity: Array  # how much ∇f changes if x moves by its own size
    floor: Array  # the least scale of the objective
    ranges: Array  # the largest magnitude that each constraint has shown


class Scales(NamedTuple):
    force: Array  # of each coordinate
    gap: Array  # of a multiplier times its constraint
    constraints: Array


def sizes(x: Array) -> Array:
    """The scale of each coordinate."""
    return jnp.maximum(jnp.abs(x), 1)


def wave(like: Array, turn: Array | int = 0) -> Array:
    """A direction with entries of about ±1, uneven so that terms such as x₁ − x₂ do not cancel."""
    sines = jnp.sin((turn + 2.0) * jnp.arange(1, like.size + 1)).astype(like.dtype)
    return (sines + jnp.sign(sines)) / 1.5


class KKTForm(Form):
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
        """By how much each constraint is missed, with its sign."""
        return jnp.where(self.is_inequality & (constraints < 0), 0, constraints)

    def room(self, point: Point) -> Array:
        """The distance from each coordinate to the bound that opposes its force."""
        return jnp.where(point.force > 0, point.x - self.box.lower, self.box.upper - point.x)

    def scales(self, point: Point, gauge: Gauge) -> Scales:
        def tightened(size: Array) -> Array:
            flat = _FLAT_IN_DOUBLE if self.is_double else 1
            return jnp.where((size < flat) & (size > 0), size, 1)

        slopes = jnp.abs(point.gradient)
        steepest = max_norm(slopes)
        floor = gauge.floor / jnp.maximum(max_norm(point.x), 1)
        least = tightened(jnp.maximum(jnp.maximum(gauge.sensitivity, steepest), floor))
        shared = (_SHARED_IN_DOUBLE if self.is_double else 1) * steepest
        return Scales(
            jnp.maximum(slopes, jnp.maximum(least, shared)),
            jnp.maximum(least, max_norm(slopes * point.x)),
            tightened(gauge.ranges),
        )

    def measure(self, point: Point, previous: tuple[Point, Measure] | None, tol: Scalar) -> Measure:
        # The test is no part of what `diff="unrolled"` differentiates.
        still, at, previous = lax.stop_gradient((self, point, previous))
        gauge = still._first_gauge(at) if previous is None else still._next_gauge(at, *previous)
        optimality = still._optimality(at, still.scales(at, gauge))
        size = max_norm(at.x)
        far = size > (_FAR_IN_DOUBLE if self.is_double else _FAR_IN_SINGLE)
        feasible = max_norm(still.violation(at.constraints)) <= 100 * self.eps * size
        status = first_status((far & feasible & (at.value < -1), Status.UNBOUNDED))
        return Measure(point.value, optimality, optimality, status, gauge)

    def _optimality(self, point: Point, scales: Scales, rounding: Array | float = 0) -> Array:
        """`rounding` is how far each constraint may be from zero and yet count as active."""
        force, y = jnp.abs(point.force), point.multipliers
        weight = jnp.minimum(1 / scales.force, self.room(point) / scales.gap)
        outside = jnp.abs(point.x - self.box.clip(point.x))
        distance = jnp.maximum(jnp.abs(point.constraints) - rounding, 0)
        wrong_sign = self.is_inequality & (y < 0)
        gaps = jnp.abs(y) * jnp.where(wrong_sign, scales.constraints + distance, distance)
        missed = jnp.abs(self.violation(point.constraints)) / scales.constraints
        worst = jnp.maximum(
            max_norm(jnp.maximum(force * weight, outside)),
            max_norm(jnp.maximum(missed, gaps / scales.gap)),
        )
        if gaps.size > (allowed := max(self.size, _GAPS_ALLOWED)):
            worst = jnp.maximum(worst, jnp.sum(gaps) / (allowed * scales.gap))
        # A maximum, on some backends, hides NaN; a sum does not.
        return jnp.where(jnp.isnan(jnp.sum(force * weight) + jnp.sum(gaps)), jnp.nan, worst)

    def nearby(self, x: Array, share: Scalar, turn: Array | int = 0) -> Array:
        """x moved by a `share` of its size, in no special direction, within the bounds."""
        move = share * sizes(x) * wave(x, turn)
        blocked = (x + move < self.box.lower) | (x + move > self.box.upper)
        return self.box.clip(x + jnp.where(blocked, -move, move))

    def probe(self, point: Point, share: Scalar, turn: Array | int = 0) -> Point:
        """How far each part of `point` moves if x moves to a point `nearby`."""
        moved = self.evaluate(self.nearby(point.x, share, turn), point.multipliers)
        changes = jax.tree.map(lambda new, old: jnp.abs(new - old), moved, point)
        return jax.tree.map(lambda change: jnp.where(change < jnp.inf, change, 0), changes)

    def _first_gauge(self, point: Point) -> Gauge:
        change = self.probe(point, SLOPE_PROBE)
        return Gauge(
            max_norm(change.gradient) / SLOPE_PROBE,
            _LEAST_SCALE * jnp.minimum(max_norm(point.gradient), 1),
            jnp.maximum(jnp.abs(point.constraints), change.constraints / SLOPE_PROBE),
        )

    def _next_gauge(self, point: Point, before: Point, measure: Measure) -> Gauge:
        gauge = measure.memory
        length, size = max_norm(point.x - before.x), jnp.maximum(max_norm(point.x), 1)
        sensitivity = size * divide(max_norm(point.gradient - before.gradient), length)
        # Across a few roundings of x the change in the gradient is only noise.
        return Gauge(
            jnp.where(length > 10 * self.eps * size, sensitivity, gauge.sensitivity),
            gauge.floor,
            jnp.maximum(gauge.ranges, jnp.abs(point.constraints)),
        )

    def active_set(self, point: Point, gauge: Gauge) -> tuple[Array, Array]:
        """Which constraints, and which coordinates' bounds, hold x in place.

        One is active if its multiplier outweighs its slack, once both are free of units.
        """
        gap = self.scales(point, gauge).gap
        reach = self.probe(point, SLOPE_PROBE).constraints / SLOPE_PROBE
        pressed = point.multipliers * reach**2 > jnp.maximum(-point.constraints, 0) * gap
        width = jnp.minimum(sizes(point.x), self.box.upper - self.box.lower)
        held = jnp.abs(point.force) * width**2 > self.room(point) * gap
        return pressed | ~self.is_inequality, held | (width == 0)

    def review(self, point: Any, measure: Measure, tol: Array, stalled: Array) -> Measure:
        return control.when(stalled, lambda m: self.appeal(point, m), measure)

    def appeal(self, point: Point, measure: Measure) -> Measure:
        shares = jnp.array([SLOPE_PROBE] + [k * self.eps for k in _ROUNDING_PROBES], self.dtype)

        def probe(i: Array, found: tuple[Point, Point]) -> tuple[Point, Point]:
            change = self.probe(point, shares[i], i)
            slopes, errors = found
            worst = jax.tree.map(jnp.maximum, errors, change)
            return control.select(i == 0, (change, errors), (slopes, worst))

        nothing = jax.tree.map(jnp.zeros_like, point)
        slopes, errors = control.fori_loop(0, len(shares), probe, (nothing, nothing))
        gauge = measure.memory._replace(sensitivity=max_norm(slopes.gradient) / SLOPE_PROBE)
        scales = self.scales(point, gauge)
        # A kink or a jump also shows across one rounding, but by far more than these caps.
        force_error = jnp.minimum(
            errors.force + _SHARED_ERROR * max_norm(errors.force),
            self.default_tol * max_norm(slopes.force) / SLOPE_PROBE,
        )
        # Huge multipliers make errors as large as ∇f itself, and then the force proves nothing.
        pull = jnp.maximum(max_norm(scales.force), gauge.sensitivity)
        force_error = jnp.minimum(force_error, self.default_tol**0.5 * pull)
        constraint_error = jnp.minimum(
            errors.constraints, self.default_tol * slopes.constraints / SLOPE_PROBE
        )
        scales = scales._replace(
            force=jnp.maximum(scales.force, force_error / self.default_tol),
            constraints=jnp.maximum(scales.constraints, constraint_error / self.default_tol),
        )
        optimality = self._optimality(point, scales, constraint_error)
        return measure._replace(optimality=optimality, memory=gauge)
