"""A Wolfe search that takes more care over its first line, whose length is only a guess."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.methods.line_search.base import LineSearch, SearchResult, Trial
from jaxopt_lite.methods.line_search.bracketing import Bracket
from jaxopt_lite.methods.line_search.wolfe import StrongWolfe

# The first step goes on while this share of the slope is left.
_SLOPE_LEFT = 0.1
# A parabola's mean slope is that at its middle; this share of the slope's change is near enough.
_SKEW = 0.1


class FirstStepState(NamedTuple):
    bracket: Bracket
    lines: Array  # begun so far
    kept: Trial  # an acceptable step whose half is being tried; else its step size is zero
    returning: Array  # to that step, since the half was no lower


class FirstStepWolfe(LineSearch):
    """The first step decides which basin a solve ends in, and sets the scale of later ones.

    One that stops early leaves a poor scale, with which the next steps run into the bounds.
    One that comes from across the box may have stepped over a lower minimum.
    """

    wolfe: StrongWolfe

    def init(self, value: Array) -> FirstStepState:
        bracket = self.wolfe.init(value)
        return FirstStepState(bracket, jnp.int32(0), bracket.low, jnp.bool(False))

    def begin(
        self, state: FirstStepState, origin: Trial, proposal: Array
    ) -> tuple[Array, FirstStepState]:
        step_size, bracket = self.wolfe.begin(state.bracket, origin, proposal)
        return step_size, FirstStepState(bracket, state.lines + 1, bracket.low, jnp.bool(False))

    def assess(self, state: FirstStepState, origin: Trial, trial: Trial) -> SearchResult:
        first, kept = state.lines == 1, state.kept
        curvature = self.wolfe.curvature
        short = first & (trial.slope < 0)
        curvature = jnp.where(short, jnp.minimum(curvature, _SLOPE_LEFT), curvature)
        result = self.wolfe.replace(curvature=curvature).assess(state.bracket, origin, trial)

        # A shorter trial that went downhill has already shown the way here.
        halve = first & result.accepted & (state.bracket.low.step_size == 0) & ~state.returning
        halve &= ~_is_like_parabola(origin, trial)
        back = (kept.step_size > 0) & ~state.returning & ~(trial.value < kept.value)
        halve &= ~back & (result.state.trials + 2 < self.wolfe.max_trials)
        none = Trial(*map(jnp.zeros_like, trial))
        too_long = trial._replace(value=trial.value - origin.value)
        bracket = result.state._replace(low=state.bracket.low, high=too_long)
        state_after = FirstStepState(
            control.select(halve, bracket, result.state),
            state.lines,
            control.select(halve, trial, none),
            back,
        )
        step_size = jnp.where(halve, trial.step_size / 2, result.step_size)
        return SearchResult(
            state.returning | result.accepted & ~halve & ~back,
            result.failed & ~back & ~state.returning,
            jnp.where(back, kept.step_size, step_size),
            state_after,
        )


def _is_like_parabola(origin: Trial, trial: Trial) -> Array:
    """Whether the values and slopes at both ends leave no sign of another minimum in between."""
    skew = trial.value - origin.value - trial.step_size * (origin.slope + trial.slope) / 2
    return jnp.abs(skew) <= _SKEW * trial.step_size * (trial.slope - origin.slope)
