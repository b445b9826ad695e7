"""Backtracking to a sufficient decrease, from the last value or from the worst of several."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, require, require_count, require_positive, static
from jaxopt_lite.methods.line_search.base import SearchResult, Trial
from jaxopt_lite.methods.line_search.bracketing import Bracket, Bracketing


class Armijo(Bracketing):
    """Shrink t until φ(t) ≤ φ(0) + c·tφ′(0).

    Attributes:
        decrease: c, between 0 and 1.
        shrink: The factor on t after a rejection. By default, cubic interpolation picks one of
            at most ½.
        max_trials: After this many, the search has failed.

    Examples:
        >>> method = jl.gradient_descent(line_search=jl.line_search.armijo(shrink=0.5))
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Armijo, "Minimization of functions having Lipschitz continuous first partial
        derivatives", 1966.
    """

    patience = 60

    decrease: Scalar = 1e-4
    shrink: Scalar | None = None
    max_trials: int | Array = 50

    def __post_init__(self) -> None:
        require_positive(max_trials=self.max_trials)
        for name, value in (("decrease", self.decrease), ("shrink", self.shrink)):
            if value is not None:
                require((value > 0) & (value < 1), f"{name} is {value}; it must be in (0, 1).")

    def test(self, slope: Array, trial: Trial) -> tuple[Array, Array]:
        return trial.value <= self.decrease * trial.step_size * slope, jnp.bool(False)

    def fraction(self, low: Trial, high: Trial, trials: Array) -> Array:
        if self.shrink is None:
            return jnp.minimum(super().fraction(low, high, trials), 0.5)
        return jnp.asarray(self.shrink)


class Nonmonotone(Armijo):
    """Shrink t until φ(t) ≤ (the largest of the last few values) + c·tφ′(0).

    The value may rise for a while, which keeps Barzilai-Borwein and Newton steps whole.

    Attributes:
        memory: How many values count; with 1 this is `armijo`.
        decrease: c, between 0 and 1.
        shrink: As in `armijo`.
        max_trials: After this many, the search has failed.

    Examples:
        >>> method = jl.lbfgs(line_search=jl.line_search.nonmonotone(memory=5))
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Grippo, Lampariello and Lucidi, "A nonmonotone line search technique for Newton's
        method", 1986.
    """

    monotone = False
    patience = 100

    memory: int = static(default=10)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self.memory, "memory")

    def init(self, value: Array) -> Bracket:
        return super().init(value)._replace(recent=jnp.full(self.memory, value))

    def begin(self, state: Bracket, origin: Trial, proposal: Array) -> tuple[Array, Bracket]:
        assert state.recent is not None
        step_size, bracket = super().begin(state, origin, proposal)
        return step_size, bracket._replace(recent=jnp.append(state.recent[1:], origin.value))

    def assess(self, state: Bracket, origin: Trial, trial: Trial) -> SearchResult:
        assert state.recent is not None
        result = super().assess(state, origin, trial)
        above_worst = trial.value - jnp.max(state.recent)
        passes = trial.finite & self.test(origin.slope, trial._replace(value=above_worst))[0]
        return result._replace(accepted=result.accepted | passes, failed=result.failed & ~passes)


armijo = Armijo
nonmonotone = Nonmonotone
