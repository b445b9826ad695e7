"""The strong Wolfe conditions, by bracketing and cubic interpolation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.checks import require
from jaxopt_lite.core.struct import Scalar
from jaxopt_lite.linalg.products import divide, root
from jaxopt_lite.methods.line_search.base import LineSearch, Trial, Verdict

# A new trial keeps this share of the bracket from its ends, so that the bracket always shrinks.
_MARGIN = 0.1
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 10.0


class WolfeState(NamedTuple):
    low: Trial  # has sufficient decrease and a negative slope
    high: Trial  # past a minimum; its step size is zero until one is found
    trials: Array
    noise: Array  # the largest error seen in the function's values


class StrongWolfe(LineSearch):
    """Find t with φ(t) ≤ φ(0) + c₁tφ′(0) and |φ′(t)| ≤ c₂|φ′(0)|.

    A trial that is not finite counts as too long. Near a minimum, where rounding hides the
    decrease in the value, the slope vouches for it instead (Hager and Zhang, 2005).

    Attributes:
        decrease: c₁.
        curvature: c₂, with 0 < c₁ < c₂ < 1.
        max_trials: After this many, any step with sufficient decrease is taken.

    References:
        Nocedal and Wright, *Numerical Optimization*, 2006, section 3.5.
    """

    decrease: Scalar = 1e-4
    curvature: Scalar = 0.9
    max_trials: int | Array = 25

    def __post_init__(self) -> None:
        require(
            (self.decrease > 0) & (self.decrease < self.curvature) & (self.curvature < 1),
            f"strong_wolfe needs 0 < decrease < curvature < 1, but decrease is {self.decrease} "
            f"and curvature is {self.curvature}.",
        )

    def init(self, value: Array) -> WolfeState:
        zero = jnp.zeros_like(value)
        return WolfeState(Trial(zero, zero, zero), Trial(zero, zero, zero), jnp.int32(0), zero)

    def open(self, state: WolfeState, origin: Trial, proposal: Array) -> tuple[Array, WolfeState]:
        return proposal, WolfeState(origin, origin, jnp.int32(0), state.noise)

    def judge(self, state: WolfeState, origin: Trial, trial: Trial) -> Verdict:
        eps = jnp.finfo(trial.value.dtype).eps
        trials = state.trials + 1
        finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)
        noise = jnp.maximum(eps ** (2 / 3) * jnp.abs(origin.value), state.noise)
        rise = trial.value - origin.value
        decreased = finite & (rise <= self.decrease * trial.step_size * origin.slope)
        lost_in_noise = finite & (rise <= noise) & (-trial.step_size * origin.slope <= 10 * noise)
        flat = jnp.abs(trial.slope) <= -self.curvature * origin.slope
        last = trials >= self.max_trials
        accepted = ((decreased | lost_in_noise) & flat) | (last & decreased & (rise < 0))

        too_short = (decreased | lost_in_noise) & (trial.slope < 0)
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
            & (jump < eps**0.5 * jnp.maximum(jnp.abs(origin.value), 1))
        )
        high = control.select(noisy, origin, high)

        step_size = jnp.where(
            high.step_size > 0, _interpolate(low, high, trials), _extrapolate(state.low, trial)
        )
        # Out of trials: go back to the best one.
        step_size = jnp.where(
            (trials + 1 >= self.max_trials) & (low.step_size > 0), low.step_size, step_size
        )
        state = WolfeState(low, high, trials, jnp.where(noisy, 4 * jump, state.noise))
        return Verdict(accepted, last & ~accepted, step_size, state)


def _cubic_minimiser(a: Trial, b: Trial) -> Array:
    """Where the cubic through two trials is least, as a share of the way from `a` to `b`."""
    secant = divide(b.value - a.value, b.step_size - a.step_size)
    bend = a.slope + b.slope - 3 * secant
    # Scaled, because the squares overflow after a steep start.
    size = jnp.abs(bend) + jnp.abs(a.slope) + jnp.abs(b.slope)
    spread = size * root(divide(bend, size) ** 2 - divide(a.slope, size) * divide(b.slope, size))
    return divide(spread + bend - a.slope, b.slope - a.slope + 2 * spread, jnp.inf)


def _interpolate(low: Trial, high: Trial, trials: Array) -> Array:
    finite = jnp.isfinite(high.value) & jnp.isfinite(high.slope)
    share = _cubic_minimiser(low, control.select(finite, high, low))
    # While no trial has been short enough, a poor scale is likely: shrink ever faster.
    least = jnp.where((low.step_size == 0) & (trials > 2), _MARGIN**2, _MARGIN)
    blind = jnp.where(low.step_size == 0, jnp.where(trials > 2, least, 0.25), 0.5)
    share = jnp.where(finite & jnp.isfinite(share), jnp.clip(share, least, 1 - _MARGIN), blind)
    return low.step_size + share * (high.step_size - low.step_size)


def _extrapolate(before: Trial, trial: Trial) -> Array:
    """Where the slope would reach zero if it went on as it has."""
    rate = jnp.maximum(trial.slope - before.slope, 0)
    growth = 1 + divide(-trial.slope, rate, _MOST_GROWTH)
    return trial.step_size * jnp.clip(growth, _LEAST_GROWTH, _MOST_GROWTH)


strong_wolfe = StrongWolfe
