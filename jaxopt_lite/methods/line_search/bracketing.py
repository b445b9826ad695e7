"""What most searches share: a bracket between a step that is too short and one too long."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg import divide, root
from jaxopt_lite.methods.line_search.base import LineSearch, SearchResult, Trial, value_change

# A new trial keeps this fraction of the bracket from its ends, so that it always shrinks.
_MARGIN = 0.1
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 10.0


class Bracket(NamedTuple):
    """Its values are relative to φ(0)."""

    low: Trial  # too short
    high: Trial  # too long; its step size is zero until one is found
    trials: Array
    noise: Array  # the largest error seen in the function's values
    recent: Array | None = None  # for a nonmonotone search, f itself at the latest iterates


class Bracketing(LineSearch):
    """A subclass states its conditions in `test`, and has the option `max_trials`."""

    def test(self, slope: Array, trial: Trial) -> tuple[Array, Array]:
        """Whether `trial` is acceptable, and if not whether it is too short.

        `slope` is φ′(0), and `trial.value` is φ(t) − φ(0): infinite if anything is not finite.
        """
        raise NotImplementedError

    def fraction(self, low: Trial, high: Trial, trials: Array) -> Array:
        """How far into the bracket the next trial goes."""
        fraction = _cubic_minimiser(low, control.select(high.finite, high, low))
        # While no trial has been short enough, a poor scale is likely: shrink ever faster.
        least = jnp.where((low.step_size == 0) & (trials > 2), _MARGIN**2, _MARGIN)
        fallback = jnp.where(low.step_size == 0, jnp.where(trials > 2, least, 0.25), 0.5)
        known = high.finite & jnp.isfinite(fraction)
        return jnp.where(known, jnp.clip(fraction, least, 1 - _MARGIN), fallback)

    def init(self, value: Array) -> Bracket:
        zero = jnp.zeros_like(value)
        return Bracket(Trial(zero, zero, zero), Trial(zero, zero, zero), jnp.int32(0), zero)

    def begin(self, state: Bracket, origin: Trial, proposal: Array) -> tuple[Array, Bracket]:
        start = origin._replace(value=jnp.zeros_like(origin.value))
        return proposal, state._replace(low=start, high=start, trials=jnp.int32(0))

    def assess(self, state: Bracket, origin: Trial, trial: Trial) -> SearchResult:
        limit = self.max_trials  # type: ignore[attr-defined]
        trials = state.trials + 1
        trial = trial._replace(value=value_change(origin, trial, state.noise))
        acceptable, too_short = self.test(origin.slope, trial)
        last = trials >= limit
        accepted = acceptable | (last & too_short)
        low = control.select(too_short, trial, state.low)
        high = control.select(too_short, state.high, trial)

        # Cancellation can make the value's error far larger than its size suggests. It shows
        # as a jump in the value across a bracket in which the slope hardly changes.
        jump, width = high.value - low.value, high.step_size - low.step_size
        noisy = (
            (trials >= 4)
            & (width > 0)
            & (jnp.abs(high.slope - low.slope) < -0.1 * low.slope)
            & (jump > jnp.maximum(-4 * width * origin.slope, state.noise))
            & (jump < jnp.finfo(jump.dtype).eps ** 0.5 * jnp.maximum(jnp.abs(origin.value), 1))
        )
        high = high._replace(step_size=jnp.where(noisy, 0, high.step_size))

        inside = low.step_size + self.fraction(low, high, trials) * width
        step_size = jnp.where(high.step_size > 0, inside, _extrapolate(state.low, trial))
        # Out of trials: go back to the best one.
        step_size = jnp.where((trials + 1 >= limit) & (low.step_size > 0), low.step_size, step_size)
        state = Bracket(low, high, trials, jnp.where(noisy, 4 * jump, state.noise), state.recent)
        return SearchResult(accepted, last & ~accepted, step_size, state)


def _cubic_minimiser(a: Trial, b: Trial) -> Array:
    """Where the cubic through two trials is least, as a fraction of the way from `a` to `b`."""
    secant = divide(b.value - a.value, b.step_size - a.step_size)
    d1 = a.slope + b.slope - 3 * secant
    # Scaled, because the squares overflow after a steep start.
    size = jnp.abs(d1) + jnp.abs(a.slope) + jnp.abs(b.slope)
    d2 = size * root(divide(d1, size) ** 2 - divide(a.slope, size) * divide(b.slope, size))
    return divide(d2 + d1 - a.slope, b.slope - a.slope + 2 * d2, jnp.inf)


def _extrapolate(before: Trial, trial: Trial) -> Array:
    """Where the slope would reach zero if it went on as it has."""
    rate = jnp.maximum(trial.slope - before.slope, 0)
    growth = 1 + divide(-trial.slope, rate, _MOST_GROWTH)
    return trial.step_size * jnp.clip(growth, _LEAST_GROWTH, _MOST_GROWTH)
