"""The stopping rule for problems with constraints: the KKT conditions, each on its own scale.

With c = (eq, ineq), multipliers y and the Lagrangian's gradient F = ∇f + Jᵀy, the first test bounds

- stationarity, |Fⱼ| / max(1, |∇fⱼ|); or, if less, |Fⱼ|·(distance to the bound that opposes Fⱼ) / g;
- feasibility, the violation of cᵢ;
- complementarity, |yᵢcᵢ| / g, with g = max(1, maxⱼ|xⱼ∇fⱼ|); and the sum of those / max(n, 100).

The second, in `scales`, bounds each Fⱼ and cᵢ by its own terms, with the multipliers of slack
constraints set to zero. The multipliers that are left mark the active set.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.core.struct import Scalar
from jaxopt_lite.engine.form import Measure
from jaxopt_lite.linalg.products import max_norm, or_one
from jaxopt_lite.problems.bounds import Bounds
from jaxopt_lite.problems.scales import Candidate, Probed, Scales, beside_bounds

# Multipliers couple the coordinates, so none is held to less than this share of the steepest.
_SHARED_IN_DOUBLE = 1e-3
# A probe moves x by this share of its size to find slopes.
SLOPE_PROBE = 1e-3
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


def sizes(x: Array, unit: Scalar = 1.0) -> Array:
    """The magnitude of each coordinate, or its `unit` if that is more."""
    return jnp.maximum(jnp.abs(x), unit)


def wave(like: Array, turn: Array | int = 0) -> Array:
    """A direction with entries of about ±1, uneven so that terms such as x₁ − x₂ do not cancel."""
    sines = jnp.sin((turn + 2.0) * jnp.arange(1, like.size + 1)).astype(like.dtype)
    return (sines + jnp.sign(sines)) / 1.5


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
        """By how much each constraint is missed, with its sign."""
        return jnp.where(self.is_inequality & (constraints < 0), 0, constraints)

    def room(self, point: Point) -> Array:
        """The distance from each coordinate to the bound that opposes its force."""
        return jnp.where(point.force > 0, point.x - self.box.lower, self.box.upper - point.x)

    def gradient_scale(self, point: Point) -> Array:
        """What the first test divides each entry of the Lagrangian's gradient by."""
        slopes = jnp.abs(point.gradient)
        shared = (_SHARED_IN_DOUBLE if self.is_double else 1) * max_norm(slopes)
        return jnp.maximum(slopes, jnp.maximum(shared, 1))

    def gap_scale(self, point: Point, least: Scalar = 1.0) -> Array:
        """What it divides a multiplier times its constraint by."""
        return jnp.maximum(least, max_norm(point.gradient * point.x))

    def measure(self, point: Point, previous: tuple[Point, Measure] | None, tol: Scalar) -> Measure:
        # The test is no part of what `diff="unrolled"` differentiates.
        still, at, previous = lax.stop_gradient((self, point, previous))
        z, rows = _stacked(at)
        scales = Scales.at_start(z, rows) if previous is None else previous[1].scales.after_step(z)
        optimality, residual = scales.first_test(lambda weights: still._largest_error(at, weights))
        size = max_norm(at.x)
        far = size > (_FAR_IN_DOUBLE if self.is_double else _FAR_IN_SINGLE)
        feasible = max_norm(still.violation(at.constraints)) <= 100 * self.eps * size
        status = first_status((far & feasible & (at.value < -1), Status.UNBOUNDED))
        return Measure(point.value, optimality, residual, status, None, scales)

    def _largest_error(self, point: Point, weights: Scalar, rounding: Scalar = 0) -> Array:
        """`rounding` is how far each constraint may be from zero and yet count as active."""
        on_force, on_constraints = self._split(weights + jnp.zeros_like(_stacked(point)[1]))
        force, y, gap = jnp.abs(point.force), point.multipliers, self.gap_scale(point)
        on_force = jnp.minimum(on_force, 1 / self.gradient_scale(point) * jnp.maximum(on_force, 1))
        weight = jnp.minimum(on_force, self.room(point) / gap)
        outside = jnp.abs(point.x - self.box.clip(point.x))
        distance = jnp.maximum(jnp.abs(point.constraints) - rounding, 0)
        gaps = jnp.abs(y) * jnp.where(self.is_inequality & (y < 0), 1 + distance, distance)
        missed = jnp.abs(self.violation(point.constraints)) * on_constraints
        worst = jnp.maximum(
            max_norm(jnp.maximum(force * weight, outside)),
            max_norm(jnp.maximum(missed, gaps / gap)),
        )
        if gaps.size > (allowed := max(self.size, _GAPS_ALLOWED)):
            worst = jnp.maximum(worst, jnp.sum(gaps) / (allowed * gap))
        # A maximum, on some backends, hides NaN; a sum does not.
        return jnp.where(jnp.isnan(jnp.sum(force * weight) + jnp.sum(gaps)), jnp.nan, worst)

    def verify(self, point: Point, measure: Measure, tol: Array, stalled: Array) -> Measure:
        noisy = self._largest_error(point, 1.0) > tol
        verdict = self.examine(*_stacked(point), measure.scales, tol, stalled, noisy)
        of_force, of_constraints = self._split(verdict.rounding)

        def believed(rounding: Array) -> Array:
            # Huge multipliers make errors as large as ∇f itself, and then F proves nothing.
            slopes = jnp.maximum(self._split(measure.scales.first)[0], self.gradient_scale(point))
            slopes = jnp.maximum(slopes, self.probe(point, SLOPE_PROBE).gradient / SLOPE_PROBE)
            return jnp.minimum(rounding, self.default_tol**0.5 * max_norm(slopes))

        rounding = jnp.concatenate([control.when(noisy, believed, of_force), of_constraints])
        weights = 1 / jnp.maximum(rounding / self.default_tol, 1)
        absolute = self._largest_error(point, weights, of_constraints)
        return measure._replace(
            optimality=jnp.maximum(absolute, verdict.optimality),
            residual=self._largest_error(point, verdict.scales.weights),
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
        (x, y), (force, c), (of_force, of_c) = map(self._split, (z, rows, terms))
        missed = jnp.abs(jnp.where(y == 0, self.violation(c), c))
        missed = jnp.where(self.is_inequality & (y < 0), jnp.inf, missed)
        return jnp.concatenate([beside_bounds(force, of_force, x, *self.box), missed]), terms

    def without_slack(self, candidate: Candidate, tol: Array, bold: Array) -> Array:
        (x, y), (_, c), (of_force, of_c) = map(self._split, candidate[:3])
        accuracy, missed = self.accuracy(tol), self._split(candidate.errors)[1] > tol
        slack = self.is_inequality & (missed & (c < 0) | (y < 0))
        tiny = bold & (jnp.abs(y) * of_c <= accuracy * max_norm(of_force * x))
        return jnp.concatenate([x, jnp.where(slack | tiny, 0, y)])

    # Probes for methods.

    def nearby(self, x: Array, share: Scalar, turn: Array | int = 0, unit: Scalar = 1.0) -> Array:
        """x moved by a `share` of its `sizes`, in no special direction, within the bounds."""
        move = share * sizes(x, unit) * wave(x, turn)
        blocked = (x + move < self.box.lower) | (x + move > self.box.upper)
        return self.box.clip(x + jnp.where(blocked, -move, move))

    def probe(
        self, point: Point, share: Scalar, turn: Array | int = 0, unit: Scalar = 1.0
    ) -> Point:
        """How far each part of `point` moves if x moves to a point `nearby`."""
        moved = self.evaluate(self.nearby(point.x, share, turn, unit), point.multipliers)
        changes = jax.tree.map(lambda new, old: jnp.abs(new - old), moved, point)
        return jax.tree.map(lambda change: jnp.where(change < jnp.inf, change, 0), changes)

    def active_set(self, point: Point, scales: Scales) -> tuple[Array, Array]:
        """Which constraints, and which coordinates' bounds, hold x in place.

        A verification that x has passed has shown that. Elsewhere, one is taken for active if its
        multiplier outweighs its slack.
        """
        (extents, _), (_, zeroed) = self._split(scales.extents), self._split(scales.zeroed)
        unit, room = or_one(sizes(point.x, extents)), self.room(point)
        gap = or_one(max_norm(point.gradient * unit))
        reach = self.probe(point, SLOPE_PROBE, unit=unit).constraints / SLOPE_PROBE
        pressed = point.multipliers * reach**2 > jnp.maximum(-point.constraints, 0) * gap
        steps = jnp.minimum(unit, self.box.upper - self.box.lower) ** 2 / gap
        own_steps = self._split(scales.step_sizes(_stacked(point)[0], 0.0))[0]
        steps = jnp.where(scales.certified, own_steps, steps)
        held = (steps * jnp.abs(point.force) > room) | (room <= 0)
        return jnp.where(scales.certified, ~zeroed, pressed) | ~self.is_inequality, held


def _stacked(point: Point) -> tuple[Array, Array]:
    """z and the rows of the conditions."""
    z = jnp.concatenate([point.x, point.multipliers])
    return z, jnp.concatenate([point.force, point.constraints])
