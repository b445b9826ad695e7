"""The Wolfe conditions, weak and strong."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, require, require_positive
from jaxopt_lite.methods.line_search.base import Trial
from jaxopt_lite.methods.line_search.bracketing import Bracketing


class _Conditions(Bracketing):
    decrease: Scalar = 1e-4
    curvature: Scalar = 0.9
    max_trials: int | Array = 25

    def __post_init__(self) -> None:
        require_positive(max_trials=self.max_trials)
        require(
            (self.decrease > 0) & (self.decrease < self.curvature) & (self.curvature < 1),
            f"A Wolfe search needs 0 < decrease < curvature < 1, but decrease is {self.decrease} "
            f"and curvature is {self.curvature}.",
        )

    def _decreases(self, slope: Array, trial: Trial) -> Array:
        return trial.value <= self.decrease * trial.step_size * slope


class StrongWolfe(_Conditions):
    """Find t with φ(t) ≤ φ(0) + c₁tφ′(0) and |φ′(t)| ≤ c₂|φ′(0)|, by cubic interpolation.

    Attributes:
        decrease: c₁.
        curvature: c₂, with 0 < c₁ < c₂ < 1.
        max_trials: After this many, the best step with sufficient decrease is taken.

    Examples:
        >>> method = jl.lbfgs(line_search=jl.line_search.strong_wolfe(curvature=0.5))
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Nocedal and Wright, *Numerical Optimization*, 2006, section 3.5.
    """

    def test(self, slope: Array, trial: Trial) -> tuple[Array, Array]:
        decreases = self._decreases(slope, trial)
        flat = jnp.abs(trial.slope) <= -self.curvature * slope
        return decreases & flat, decreases & (trial.slope < 0)


class Wolfe(_Conditions):
    """Find t with φ(t) ≤ φ(0) + c₁tφ′(0) and φ′(t) ≥ c₂φ′(0), by bisection.

    Across a kink the slope jumps, so that only this weak form can be met. With it, `bfgs`
    minimises many nonsmooth functions.

    Attributes:
        decrease: c₁.
        curvature: c₂, with 0 < c₁ < c₂ < 1.
        max_trials: After this many, the best step with sufficient decrease is taken.

    Examples:
        >>> method = jl.bfgs(line_search=jl.line_search.wolfe())
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods", 2013.
    """

    patience = 60

    max_trials: int | Array = 50

    def test(self, slope: Array, trial: Trial) -> tuple[Array, Array]:
        decreases = self._decreases(slope, trial)
        return decreases & (trial.slope >= self.curvature * slope), decreases

    def fraction(self, low: Trial, high: Trial, trials: Array) -> Array:
        # Interpolation assumes smoothness.
        return jnp.full_like(low.value, 0.5)


strong_wolfe = StrongWolfe
wolfe = Wolfe
