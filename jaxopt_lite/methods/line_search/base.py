"""What a descent method needs from a line search.

A search is a state machine and not a loop: it names a step size, is told the value and slope
there, and accepts it or names another. So problems in a batch never wait for each other's searches.
"""

from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Struct
from jaxopt_lite.linalg import dot, max_norm
from jaxopt_lite.problems.stationarity import Point

# Each search has a named tuple of its own, to which it narrows this.
SearchState: TypeAlias = Any

# A move is slight below this share of x.
_SLIGHT_MOVE = 0.1


class Trial(NamedTuple):
    """A point on the line: φ(t) = f(x + t·d) and φ′(t)."""

    step_size: Array
    value: Array
    slope: Array

    @classmethod
    def ends(cls, old: Point, new: Point, move: Array) -> tuple["Trial", "Trial"]:
        """Two points, as t = 0 and t = 1 on the line of the `move` between them."""
        zero = jnp.zeros_like(old.value)
        origin = cls(zero, old.value, dot(old.gradient, move))
        return origin, cls(zero + 1, new.value, dot(new.gradient, move))

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.slope)


class SearchResult(NamedTuple):
    accepted: Array
    failed: Array  # no acceptable step can be found
    step_size: Array  # the next to try, if neither
    state: SearchState


class LineSearch(Struct):
    """A rule for the step size. Subclasses annotate their options as in a dataclass."""

    # Whether an uphill direction is a failure.
    needs_descent: ClassVar[bool] = True
    # Whether an accepted step always lowers the value.
    monotone: ClassVar[bool] = True
    # The method's `patience`: it must outlast a search.
    patience: ClassVar[int] = 30

    def init(self, value: Array) -> SearchState:
        """The state before the first search; `value` is that of the start."""
        raise NotImplementedError

    def begin(
        self, state: SearchState, origin: Trial, proposal: Array
    ) -> tuple[Array, SearchState]:
        """The first step size and the state for a new line; the method suggests `proposal`."""
        raise NotImplementedError

    def assess(self, state: SearchState, origin: Trial, trial: Trial) -> SearchResult:
        raise NotImplementedError


def constant_if_slight(step_size: Array, move: Array, x: Array) -> Array:
    """An adapted step size, which an unrolled derivative takes as given if the `move` is slight.

    It depends on the move's direction, whose derivative grows as the move shrinks. Fed back
    through the steps, that would swamp the derivative of x.
    """
    slight = max_norm(move) <= _SLIGHT_MOVE * max_norm(x)
    return jnp.where(slight, lax.stop_gradient(step_size), step_size)


def value_noise(value: Array) -> Array:
    """The error to allow for in a value that is the sum of many rounded terms."""
    return float(jnp.finfo(value.dtype).eps) ** (2 / 3) * jnp.abs(value)


def value_change(origin: Trial, trial: Trial, noise: Array | float = 0) -> Array:
    """φ(t) − φ(0), or infinity if the trial is not finite.

    Near a minimum rounding hides the change in the value long before it spoils the slopes, so
    there the trapezoid rule gives it instead (Hager and Zhang, 2005).
    """
    noise = jnp.maximum(value_noise(origin.value), noise)
    change = trial.value - origin.value
    expected = -trial.step_size * origin.slope
    hidden = (change == 0) | ((jnp.abs(change) <= noise) & (expected <= 10 * noise))
    from_slopes = trial.step_size * (origin.slope + trial.slope) / 2
    return jnp.where(trial.finite, jnp.where(hidden, from_slopes, change), jnp.inf)
