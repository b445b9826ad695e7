"""The Goldstein conditions."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, require, require_positive
from jaxopt_lite.methods.line_search.base import Trial
from jaxopt_lite.methods.line_search.bracketing import Bracketing


class Goldstein(Bracketing):
    """Find t with φ(0) + (1 − c)·tφ′(0) ≤ φ(t) ≤ φ(0) + c·tφ′(0).

    Attributes:
        decrease: c, between 0 and ½.
        max_trials: After this many, the best step with sufficient decrease is taken.

    Examples:
        >>> method = jl.gradient_descent(line_search=jl.line_search.goldstein())
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Goldstein, "On steepest descent", 1965.
    """

    patience = 60

    decrease: Scalar = 0.1
    max_trials: int | Array = 50

    def __post_init__(self) -> None:
        require_positive(max_trials=self.max_trials)
        holds = (self.decrease > 0) & (self.decrease < 0.5)
        require(holds, f"decrease is {self.decrease}; goldstein needs it in (0, 0.5).")

    def test(self, slope: Array, trial: Trial) -> tuple[Array, Array]:
        linear = trial.step_size * slope
        too_short = trial.value < (1 - self.decrease) * linear
        return ~too_short & (trial.value <= self.decrease * linear), too_short

    def fraction(self, low: Trial, high: Trial, trials: Array) -> Array:
        # The minimiser that interpolation seeks need not meet these conditions.
        found = low.step_size > 0
        return jnp.where(found, 0.5, jnp.minimum(super().fraction(low, high, trials), 0.5))


goldstein = Goldstein
