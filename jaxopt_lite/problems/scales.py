"""A scale for each variable and each row of the optimality conditions r(z) = 0.

A variable's scale is its own magnitude. A row's is the size of its terms, Σⱼ|∂rᵢ/∂zⱼ·zⱼ|, which
a few probes round the point reveal. A residual that is small beside that is small in any units.
Zero has no magnitude, so a variable that has all but vanished is tried at exactly zero: that tells
a solution at 0 from one at 1e-9.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.backend.sharing import once
from jaxopt_lite.core import Scalar, control
from jaxopt_lite.engine import Form
from jaxopt_lite.linalg import divide, max_norm, or_one
from jaxopt_lite.problems import probes

# A row may hold tol times this multiple of its terms, in float64 and in float32, but no more than
# the last share of them unless tol itself is larger. Rows of ordinary size then cost no extra step.
_MARGIN_IN_DOUBLE, _MARGIN_IN_SINGLE, _LOOSEST = 100.0, 4.0, 1e-3
# Rounding explains at most this many default tolerances of a row's terms. More is a jump, a kink,
# or a point that the precision cannot tell from a wrong one.
_MOST_ROUNDING = 100.0
# Steps couple the variables, so a method may stall with a row at eps to this power of its terms.
_COUPLING_POWER = 3 / 4
# A variable that matters less than this share of the others, as in a decaying tail, is known only
# as well as they are, and is judged as if it were that large.
_NEGLIGIBLE = 1e-3
# The point itself, and then four with more and more of its negligible entries set to zero.
_CANDIDATES = 5


class Scales(NamedTuple):
    """What the path and the last verification have shown of the problem's units."""

    start: Array  # the magnitude of each variable at the start
    extents: Array  # the largest since, but beyond the start at most 1: a path may diverge
    first: Array  # the magnitude of each row at the start
    weights: Array  # on the rows, for the first test: 1 until a verification finds better
    terms: Array  # of each row; zero until a verification
    zeroed: Array  # the variables that the verification took for zero
    certified: Array  # the current point has passed a verification
    updates: Array
    expiry: Array  # the update from which `weights` are too old to put off another verification

    @classmethod
    def at_start(cls, z: Array, rows: Array) -> Self:
        ones, zero = jnp.ones_like(rows), jnp.int32(0)
        none, no = jnp.zeros_like(z, bool), jnp.bool(False)
        return cls(jnp.abs(z), jnp.abs(z), jnp.abs(rows), ones, 0 * ones, none, no, zero, zero)

    def resumed(self, earlier: Self) -> Self:
        """For a warm start: entries that an earlier solve drove towards zero still count as so."""
        start, extents = (
            jnp.fmax(*pair).astype(self.start.dtype)
            for pair in zip(self[:2], earlier[:2], strict=True)
        )
        return self._replace(start=start, extents=extents)

    def part(self, entries: slice) -> Self:
        return jax.tree.map(lambda leaf: leaf[entries] if leaf.ndim else leaf, self)

    def after_step(self, z: Array) -> Self:
        sizes = jnp.abs(jnp.clip(z, -1, 1))
        extents = jnp.where(sizes > self.extents, sizes, self.extents)
        return self._replace(extents=extents, certified=jnp.bool(False), updates=self.updates + 1)

    def largest_units(self, z: Array) -> Array:
        """The largest that each variable's unit may be. A start at zero says nothing of it."""
        unknown = jnp.minimum(max_norm(z), 1)
        return jnp.maximum(jnp.abs(z), jnp.where(self.start == 0, unknown, self.start))

    def step_sizes(self, x: Array, otherwise: Scalar) -> Array:
        """Steps against the rows that are as long beside x as each row is beside its terms."""
        # At zero, a row that no other variable enters has no terms left.
        terms = jnp.where(self.zeroed & (self.terms == 0), self.first, self.terms)
        steps = divide(jnp.where(self.zeroed, self.extents, jnp.abs(x)), terms)
        return lax.stop_gradient(jnp.where((steps > 0) & (steps < jnp.inf), steps, otherwise))

    def first_test(self, test: Callable[[Array | float], Array]) -> tuple[Array, Array]:
        """The optimality and the residual, given the largest error as a function of the weights."""
        weighted = jnp.minimum(test(self.weights), jnp.finfo(self.weights.dtype).max)
        expired = self.updates >= self.expiry
        return jnp.where(expired, jnp.minimum(weighted, test(1.0)), weighted), weighted


class Verification(NamedTuple):
    optimality: Array  # the largest error of a row, relative to its terms
    rounding: Array  # the error that rounding explains in each row
    scales: Scales

    def with_absolute(self, errors: Array, default_tol: float) -> Array:
        """The optimality once it also bounds the errors themselves, as far as rounding allows."""
        absolute = errors / jnp.maximum(self.rounding / default_tol, 1)
        return jnp.maximum(self.optimality, max_norm(absolute))


class Candidate(NamedTuple):
    """A point, and what probes have found round it."""

    z: Array
    rows: Array
    terms: Array
    rounding: Array
    errors: Array  # of each row, in the units that `tol` bounds

    def passes(self, tol: Array) -> Array:
        return max_norm(self.errors) <= tol


class _Probing(NamedTuple):
    number: Array
    candidate: Candidate
    changes: probes.Changes


_Attempts = tuple[Array, Candidate, Candidate]  # how many so far, the last and the best


class Probed(Form):
    """A problem whose optimality conditions can be evaluated near a point."""

    def rows(self, z: Array) -> Array:
        """r(z): a gradient, a system's residual, or both."""
        raise NotImplementedError

    def confine(self, z: Array) -> Array:
        """A point near `z` where the functions may be evaluated."""
        return z

    def displaced(self, z: Array, move: Array) -> Array:
        """z + move, confined. An entry that meets a bound moves the other way."""
        return self.confine(jnp.where(self.confine(z + move) == z + move, z + move, z - move))

    def errors(self, z: Array, rows: Array, terms: Array) -> tuple[Array, Array]:
        """The part of each row that should vanish, and the terms to compare it with."""
        return jnp.abs(rows), terms

    def without_slack(self, candidate: Candidate, tol: Array, drop_tiny: Array) -> Array:
        """Its z without the multipliers of slack constraints, and any tiny ones if `drop_tiny`."""
        return candidate.z

    def allowance(self, candidate: Candidate, units: Array, share: Array, stalled: Array) -> Array:
        """How far each variable can be off with no more effect than a `share` of the largest has.

        The effect is that on the objective, which is the same in any units.
        """
        z, rows, terms = jnp.abs(candidate.z), jnp.abs(candidate.rows), candidate.terms
        effect = share * jnp.sqrt(jnp.max(jnp.nan_to_num(terms * z, posinf=0)))
        # At zero only the slope is known. A row that is zero to rounding shows nothing.
        by_slope = jnp.where(rows > share * terms / _NEGLIGIBLE, divide(effect, rows) * effect, 0)
        return jnp.fmin(jnp.fmax(effect * jnp.sqrt(divide(z, terms)), by_slope), share * units)

    @property
    def max_rounding(self) -> float:
        """The largest share of a row's terms that may pass for rounding."""
        return _MOST_ROUNDING * self.default_tol

    def margin(self, tol: Scalar) -> Array:
        """The relative error that the second test allows, in units of `tol`."""
        most = _MARGIN_IN_DOUBLE if self.is_double else _MARGIN_IN_SINGLE
        return jnp.clip(divide(_LOOSEST, jnp.asarray(tol), most), 1, most)

    def accuracy(self, tol: Array) -> Array:
        """The largest share of its terms that a row may hold."""
        return self.margin(tol) * jnp.maximum(tol, self.eps)

    def examine(
        self,
        z: Array,
        rows: Array,
        scales: Scales,
        tol: Array,
        stalled: Array,
        noisy: Array,
        floor: Array | float = 0.0,
    ) -> Verification:
        """Judge z by its own scales, with terms of at least `floor`.

        Rounding errors take many probes to find, so that is done only for a `noisy` point, which
        needs them to pass, and after a stall.
        """
        margin, accuracy = self.margin(tol), self.accuracy(tol)
        # A stalled method can do no better, so more counts as zero or as negligible.
        least = jnp.where(stalled, jnp.maximum(accuracy, self.max_rounding), accuracy)
        share = jnp.maximum(_NEGLIGIBLE * accuracy, jnp.where(stalled, 10 * self.eps, 0))
        vanishing, units = jnp.abs(z) <= least * scales.extents, scales.largest_units(z)

        def with_margin(terms: Array) -> Array:
            # Tiny rows get none: for them this is the only test.
            terms = jnp.maximum(terms, floor)
            return terms * jnp.clip(margin**3 * terms, 1, margin)

        def with_errors(z: Array, rows: Array, terms: Array, rounding: Array) -> Candidate:
            errors, terms = self.errors(z, rows, jnp.maximum(terms, jnp.abs(rows)))
            coupling = jnp.where(stalled, self.eps**_COUPLING_POWER * terms, 0)
            rounding = jnp.maximum(rounding, jnp.nan_to_num(coupling, posinf=0))
            scale = jnp.maximum(with_margin(terms), rounding / self.default_tol)
            errors = jnp.where(errors == 0, 0, errors / scale)
            return Candidate(z, rows, terms, rounding, jnp.where(errors >= 0, errors, jnp.inf))

        def probed(candidate: Candidate, first: Array) -> Candidate:
            """Probe from number `first` on, until the candidate passes or the probes run out."""
            at = candidate.z
            plan = probes.Plan(at, scales.extents, self.eps, self.max_rounding)

            def displaced(k: Array, last: Candidate) -> Array:
                return self.displaced(at, plan.move(k, self.allowance(last, units, share, stalled)))

            def probe(carry: _Probing) -> _Probing:
                k, last, changes = carry
                # Number −1 is the candidate itself, so that one loop holds the user's functions.
                # Without the branch and `once`, XLA would compute each entry again for each use.
                new = once(self.rows(control.when(k >= 0, lambda _: displaced(k, last), at)))
                rows = jnp.where(k < 0, new, last.rows)
                changes = plan.record(k, changes, new - rows)

                def updated(_: Candidate) -> Candidate:
                    terms = jnp.maximum(changes.terms, changes.allowed * (margin / accuracy))
                    return with_errors(at, rows, terms, plan.rounding(changes))

                return _Probing(k + 1, control.when(k != 0, updated, last), changes)

            def unsettled(carry: _Probing) -> Array:
                k, last, changes = carry
                failing = (k < 2) | (k < probes.QUICK_PROBES) & ~last.passes(tol)
                return jnp.where(stalled | noisy, plan.rounding_unknown(k, changes), failing)

            start = _Probing(first, candidate, probes.Changes.none(candidate.rows))
            return control.while_loop(unsettled, probe, start).candidate

        def attempt(carry: _Attempts) -> _Attempts:
            number, last, best = carry
            # First the variables whose own rows fail, then all of them, and last the multipliers.
            zeroed = vanishing & (jnp.arange(z.size) < self.size)
            zeroed = jnp.where(number == 1, zeroed & (last.errors > tol), zeroed & (number == 2))
            at = jnp.where(number % 2, self.without_slack(last, tol, number > 2), z)
            at = jnp.where(zeroed | vanishing & (number == 4), 0, at)
            at = jnp.where(jnp.all(at == z), z, self.confine(at))
            fresh = (number == 0) | jnp.any(at != last.z)
            # A candidate that is no different from the last one gets no probes.
            first = jnp.where(number == 0, 0, jnp.where(fresh, -1, probes.COUNT)).astype(jnp.int32)
            new = last._replace(z=at, errors=jnp.where(fresh, jnp.inf, last.errors))
            new = probed(new, first)
            better = (number == 0) | new.passes(tol)
            return number + 1, new, control.select(better, new, best)

        zero = jnp.zeros_like(rows)
        start = Candidate(z, rows, zero, zero, zero + jnp.inf)
        best = control.while_loop(
            lambda carry: (carry[0] < _CANDIDATES) & ~carry[2].passes(tol),
            attempt,
            (jnp.int32(0), start, start),
        )[2]
        scale = jnp.minimum(or_one(with_margin(best.terms)), 1)
        scale = jnp.maximum(scale, best.rounding / self.default_tol)
        scales = scales._replace(
            weights=1 / jnp.maximum(scale, jnp.finfo(scale.dtype).tiny),
            terms=best.terms,
            zeroed=best.z == 0,
            certified=best.passes(tol),
            expiry=scales.updates + scales.updates // 4 + 2,
        )
        # The margin is for passing; a point that fails is reported without it.
        worst = max_norm(best.errors)
        worst = jnp.where(scales.certified, worst, jnp.clip(1, worst, margin * worst))
        return Verification(worst, best.rounding, scales)


def beside_bounds(rows: Array, terms: Array, x: Array, lower: Array, upper: Array) -> Array:
    """|rows|; or if descent leads to a bound, the terms times the relative distance to it."""
    distance = jnp.where(rows > 0, x - lower, upper - x)
    share = divide(distance, jnp.minimum(jnp.abs(x), upper - lower), jnp.inf)
    errors = jnp.fmin(jnp.abs(rows), share * terms)
    return jnp.where(jnp.isnan(rows), rows, jnp.where(distance <= 0, 0, errors))
