"""A grid search along the projected gradient path, if the first line shows several minima."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.methods.line_search.base import LineSearch, SearchResult, Trial, value_noise
from jaxopt_lite.methods.line_search.first_step import FirstStepState, FirstStepWolfe

_SAMPLES = 16
# Between two wide basins, the value of one sample says little about the lower minimum.
_FEWEST_MINIMA = 3
# `turn` is zero on the first line, then counts the samples, and then takes these values.
_RETURNING, _OVER = _SAMPLES + 1, _SAMPLES + 2


class Grid(NamedTuple):
    turn: Array
    convex: Array  # as far as the trials on the first line show
    last: Trial
    falling: Array  # from the sample before `last` to it
    minima: Array
    best: Array  # the turn of the lowest sample
    lowest: Array

    @property
    def share(self) -> Array:
        """How far along the path the next trial lies; zero if it is not on the path."""
        turn = jnp.where(self.turn == _RETURNING, self.best, self.turn)
        return jnp.where(self.turn == _OVER, 0, turn).astype(self.lowest.dtype) / _SAMPLES


class ScanState(NamedTuple):
    search: FirstStepState
    grid: Grid


class Scan(LineSearch):
    """The first step goes across the box, and on a rippled function lands in any basin.

    So if the first line is not convex, its step waits while the method samples the path at each
    `share`. If the samples show several minima, and one is lower than that step, it replaces it.
    """

    search: FirstStepWolfe

    def init(self, value: Array) -> ScanState:
        zero, none = jnp.int32(0), Trial(*[jnp.zeros_like(value)] * 3)
        return ScanState(
            self.search.init(value), Grid(zero, zero == 0, none, zero == 0, zero, zero, value)
        )

    def begin(self, state: ScanState, origin: Trial, proposal: Array) -> tuple[Array, ScanState]:
        step_size, search = self.search.begin(state.search, origin, proposal)
        return step_size, ScanState(search, state.grid._replace(last=origin))

    def assess(self, state: ScanState, origin: Trial, trial: Trial) -> SearchResult:
        result, grid = self.search.assess(state.search, origin, trial), state.grid
        ended = result.accepted | result.failed
        searched = result._replace(
            state=ScanState(result.state, grid._replace(turn=jnp.where(ended, _OVER, grid.turn)))
        )

        def first_line(searched: SearchResult) -> SearchResult:
            convex = (
                grid.convex & ~_is_not_convex(origin, trial) & ~_is_not_convex(grid.last, trial)
            )
            no, sampling = jnp.bool(False), grid.turn > 0
            begun = grid._replace(turn=grid.turn + 1, last=origin, lowest=trial.value)
            after = ScanState(state.search, control.select(sampling, _record(grid, trial), begun))
            paused = SearchResult(grid.turn == _RETURNING, no, trial.step_size, after)
            seen = searched.state.grid._replace(convex=convex, last=trial)
            searched = searched._replace(state=ScanState(result.state, seen))
            return control.select(sampling | result.accepted & ~convex, paused, searched)

        return control.when(grid.turn < _OVER, first_line, searched)


def _is_not_convex(first: Trial, second: Trial) -> Array:
    """Whether one of two points lies below the tangent at the other."""
    run, rise = second.step_size - first.step_size, second.value - first.value
    noise = value_noise(jnp.maximum(jnp.abs(first.value), jnp.abs(second.value)))
    return (rise < run * first.slope - noise) | (rise > run * second.slope + noise)


def _record(grid: Grid, sample: Trial) -> Grid:
    falling, lower = sample.value < grid.last.value, sample.finite & (sample.value < grid.lowest)
    minima = grid.minima + (grid.falling & (sample.value > grid.last.value))
    best = jnp.where(lower, grid.turn, grid.best)
    useless = (grid.turn == _SAMPLES) & ((minima + falling < _FEWEST_MINIMA) | (best == 0))
    turn = jnp.where(useless, _OVER, grid.turn + 1)
    lowest = jnp.where(lower, sample.value, grid.lowest)
    return Grid(turn, grid.convex, sample, falling, minima, best, lowest)
