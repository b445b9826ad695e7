"""What both methods share: a step that lowers the Gauss-Newton model, and a trial of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, require_positive, static
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import divide, dot
from jaxopt_lite.problems.least_squares.form import Fit
from jaxopt_lite.problems.minimization.form import Point

# A step is accepted if its actual reduction is this share of the predicted one.
_LEAST_GAIN = 1e-4


class Trial(NamedTuple):
    point: Point
    gain: Array  # the gain ratio: the actual reduction over the predicted
    accepted: Array
    stalled: Array  # rejected, though it changes x or the residuals by no more than rounding


class ModelMethod(Method):
    """A method that minimises m(s) = gᵀs + ½sᵀ(H + diag(shift))s within the bounds."""

    solves = ("least-squares",)

    inner_tol: Scalar = 1e-2
    max_inner_steps: int | None = static(default=None)

    def __post_init__(self) -> None:
        require_positive(inner_tol=self.inner_tol, max_inner_steps=self.max_inner_steps)

    def attempt(self, problem: Fit, point: Point, shift: Array, step_size: Scalar = 1.0) -> Trial:
        matrix = problem.gauss_newton(point)
        damped = problem.curvature(matrix.shifted(shift), self.inner_tol, self.max_inner_steps)
        step = step_size * problem.model_step(point, damped)
        target = point.x + step
        if problem.bounds is not None:
            # A step to a bound must land on it exactly.
            (lower, upper), (least, most) = problem.bounds, problem.bounds.around(point.x)
            target = problem.confine(
                jnp.where(step <= least, lower, jnp.where(step >= most, upper, target))
            )
        step = target - point.x
        new = problem.evaluate(target)
        predicted = -dot(step, point.gradient + matrix.matvec(step) / 2)
        actual = point.value - new.value
        # Where two values cancel, the trapezium rule on the gradients has far more digits.
        cancels = jnp.maximum(jnp.abs(actual), predicted) <= problem.eps**0.5 * point.value
        actual = jnp.where(cancels, -dot(step, point.gradient + new.gradient) / 2, actual)
        finite = jnp.isfinite(sum(jnp.sum(part) for part in new))
        gain = jnp.where(finite & (predicted > 0), divide(actual, predicted), -1)
        negligible = jnp.all(jnp.abs(step) <= problem.eps * jnp.abs(point.x))
        negligible |= jnp.abs(predicted) <= problem.eps**2 * point.value
        accepted = gain > _LEAST_GAIN
        return Trial(new, gain, accepted, negligible & ~accepted)
