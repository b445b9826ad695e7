"""Minimisation along the line."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, require_choice, require_positive, static
from jaxopt_lite.methods.line_search.base import LineSearch, SearchResult, Trial, value_change

_GOLDEN_SHARE = (3 - 5**0.5) / 2
# Until a minimum is bracketed, t changes by this factor.
_STRIDE = 4.0


class Interval(NamedTuple):
    low: Array
    high: Array  # zero until a minimum is bracketed
    best: Array  # the best step size so far; for bisection it is `low`
    lowest: Array  # φ(best) − φ(0)
    trials: Array


class Exact(LineSearch):
    """Find a local minimiser of φ.

    It takes dozens of evaluations, so it is for theory and teaching rather than for speed.

    Attributes:
        variant: `"bisection"` on the sign of φ′, or `"golden_section"` on the values.
        tol: The relative error allowed in t; by default √ε, the most that values can resolve.
        max_trials: After this many, the best step is taken.

    Examples:
        >>> method = jl.gradient_descent(line_search=jl.line_search.exact())
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Kiefer, "Sequential minimax search for a maximum", 1953.
    """

    patience = 120

    variant: Literal["bisection", "golden_section"] = static(default="bisection")
    tol: Scalar | None = None
    max_trials: int | Array = 100

    def __post_init__(self) -> None:
        require_choice(self.variant, "variant", ("bisection", "golden_section"))
        require_positive(tol=self.tol, max_trials=self.max_trials)

    def init(self, value: Array) -> Interval:
        zero = jnp.zeros_like(value)
        return Interval(zero, zero, zero, zero, jnp.int32(0))

    def begin(self, state: Interval, origin: Trial, proposal: Array) -> tuple[Array, Interval]:
        return proposal, self.init(origin.value)

    def assess(self, state: Interval, origin: Trial, trial: Trial) -> SearchResult:
        t, value = trial.step_size, value_change(origin, trial)
        if self.variant == "bisection":
            better = (value < 0) & (trial.slope <= 0)
            low, high = jnp.where(better, t, state.low), jnp.where(better, state.high, t)
            best, inside = low, (low + high) / 2
        else:
            better = value < state.lowest
            best, other = jnp.where(better, t, state.best), jnp.where(better, state.best, t)
            low = jnp.where(other < best, other, state.low)
            high = jnp.where(other > best, other, state.high)
            far_end = jnp.where(high - best > best - low, high, low)
            inside = best + _GOLDEN_SHARE * (far_end - best)
        step_size = jnp.where(high == 0, _STRIDE * t, jnp.where(best == 0, t / _STRIDE, inside))

        tol = jnp.finfo(t.dtype).eps ** 0.5 if self.tol is None else self.tol
        trials = state.trials + 1
        narrow, last = (high > 0) & (high - low <= tol * high), trials >= self.max_trials
        accepted = (narrow | last) & (value < 0)
        finish = (narrow | (trials + 1 >= self.max_trials)) & (best > 0)
        state = Interval(low, high, best, jnp.where(better, value, state.lowest), trials)
        return SearchResult(accepted, last & ~accepted, jnp.where(finish, best, step_size), state)


exact = Exact
