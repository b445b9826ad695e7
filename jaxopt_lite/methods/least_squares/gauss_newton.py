"""The Gauss-Newton method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Status, control, first_status
from jaxopt_lite.methods.least_squares.model_step import ModelMethod
from jaxopt_lite.problems.least_squares.form import Fit
from jaxopt_lite.problems.minimization.form import Point

# A step with a gain ratio below this has overshot, so the next is shorter.
_POOR_GAIN = 0.25


class GaussNewtonState(NamedTuple):
    point: Point
    step_size: Array
    searching: Array
    status: Array


class GaussNewton(ModelMethod):
    """The Gauss-Newton method: x ← x + t·s, where JᵀJs = −Jᵀr and t halves until the value falls.

    It solves a linear problem in one step, and converges quadratically if the residuals vanish
    at the solution. From a poor start `levenberg_marquardt` is safer.

    Attributes:
        inner_tol: For a matrix-free problem, the relative residual to which steps are solved.
        max_inner_steps: For a matrix-free problem, the most products a step; by default 2n + 10.

    Examples:
        >>> line = lambda p: p[0] + p[1] * jnp.arange(3.0) - jnp.array([1.0, 3.0, 5.0])
        >>> print(jl.least_squares(line, jnp.zeros(2), method=jl.gauss_newton()).x.round(3))
        [1. 2.]

    References:
        Hartley, "The modified Gauss-Newton method for the fitting of non-linear regression
        functions by least squares", 1961.
    """

    name = "gauss_newton"
    patience = 60  # A search may halve t once for each bit of the dtype.

    def start(self, problem: Fit, guess: Array) -> GaussNewtonState:
        point = problem.evaluate(problem.confine(guess))
        return GaussNewtonState(point, jnp.ones_like(point.value), jnp.bool(False), first_status())

    def step(self, problem: Fit, state: GaussNewtonState) -> GaussNewtonState:
        # If J lacks rank, rounding sends the step along its null space; a search must not follow.
        ridge = jnp.where(state.searching, problem.eps**0.75, 0)
        shift = ridge * problem.column_squares(state.point)
        trial = self.attempt(problem, state.point, shift, state.step_size)
        return GaussNewtonState(
            control.select(trial.accepted, trial.point, state.point),
            jnp.where(trial.gain > _POOR_GAIN, 1, state.step_size / 2),
            ~trial.accepted,
            first_status((trial.stalled, Status.STALLED)),
        )


gauss_newton = GaussNewton
