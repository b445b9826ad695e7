"""A step size that is given, not searched for."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, require, static
from jaxopt_lite.methods.line_search.base import LineSearch, SearchResult, Trial

_MOST_HALVINGS = 50


class Count(NamedTuple):
    steps: Array
    halvings: Array


class Fixed(LineSearch):
    """Take the given step, uphill or down. Only one that lands on NaN or infinity is halved.

    Attributes:
        step_size: A number, or a function from the count of steps so far to one, such as an
            Optax schedule.

    Examples:
        >>> method = jl.gradient_descent(line_search=jl.line_search.fixed(0.5))
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0
    """

    needs_descent = False
    monotone = False
    patience = 100

    step_size: Scalar | None
    schedule: Callable[[Array], Scalar] | None = static()

    def __init__(self, step_size: Scalar | Callable[[Array], Scalar] = 1.0) -> None:
        if callable(step_size):
            self.__dict__.update(step_size=None, schedule=step_size)
        else:
            require(step_size > 0, f"step_size is {step_size}; it must be positive.")
            self.__dict__.update(step_size=step_size, schedule=None)

    def init(self, value: Array) -> Count:
        return Count(jnp.int32(0), jnp.int32(0))

    def begin(self, state: Count, origin: Trial, proposal: Array) -> tuple[Array, Count]:
        step_size = self.schedule(state.steps) if self.schedule else self.step_size
        return jnp.asarray(step_size, proposal.dtype), Count(state.steps + 1, jnp.int32(0))

    def assess(self, state: Count, origin: Trial, trial: Trial) -> SearchResult:
        failed = ~trial.finite & (state.halvings >= _MOST_HALVINGS)
        state = state._replace(halvings=state.halvings + 1)
        return SearchResult(trial.finite, failed, trial.step_size / 2, state)


fixed = Fixed
