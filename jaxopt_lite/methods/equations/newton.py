"""Newton's method for equations, safeguarded by Powell's dogleg."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, control, first_status, require_positive
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import Kind, Operator, divide, dot, max_norm, root
from jaxopt_lite.methods.equations import trials
from jaxopt_lite.methods.equations.trials import safe_norm
from jaxopt_lite.problems.equations.form import Point, System

# Below the first gain ratio the radius shrinks, and above the second it grows.
_POOR_GAIN, _GOOD_GAIN = 0.1, 0.5
# After a huge step from a nearly singular Jacobian, the radius drops to this many sizes of x.
_RETRY_RADIUS = 10
# An equation's size follows its row of the Jacobian up at once and down by this factor a step,
# so that the merit function settles.
_DECAY = 0.25
# An equation is known to this many roundings of its terms.
_ROUNDINGS = 2


class LinearModel(NamedTuple):
    sizes: Array  # what each equation is divided by
    merit: Array  # Φ, the equations so scaled
    jacobian: Operator  # of Φ
    newton: Array  # the step that makes the linear model zero
    cauchy: Array  # the step that makes it least along steepest descent


class NewtonState(NamedTuple):
    point: Point
    model: LinearModel
    trust_radius: Array
    searching: Array
    status: Array


class NewtonRoot(Method):
    """Newton's method for equations: x ← x − J⁻¹F.

    Where that step does not lower ‖F‖, it turns towards steepest descent inside a trust region
    (Powell's dogleg), which also passes singular Jacobians. Each equation is divided by the size
    of its row of J, so their scales do not matter.

    Attributes:
        step_size: Take this multiple of Newton's step, with no safeguard; 1 is the pure method.
        trust_radius: The longest first step.

    Examples:
        >>> print(jl.root(lambda x: x**3 - 8, 1.0, method=jl.newton()).x.round(3))
        2.0

    References:
        Powell, "A hybrid method for nonlinear equations", 1970.
    """

    name = "newton"
    when_too_large = "newton_cg"
    solves = trials.SMOOTH_KINDS
    max_steps = 1000
    patience = 100  # The merit function is scaled, so ‖F‖ itself may rise for long.

    step_size: Scalar | None = None
    trust_radius: Scalar = float("inf")

    def __post_init__(self) -> None:
        require_positive(step_size=self.step_size, trust_radius=self.trust_radius)

    def merit(self, problem: System, x: Array, scaled: Array) -> Array:
        """Φ, from x and the scaled F. Its zeros are the solutions."""
        return scaled

    def merit_jacobian(
        self, problem: System, x: Array, scaled: Array, jacobian: Operator
    ) -> Operator:
        """The Jacobian of Φ, from that of the scaled F."""
        return jacobian

    def start(self, problem: System, guess: Array) -> NewtonState:
        point, zero = problem.evaluate(problem.confine(guess)), jnp.zeros_like(guess)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.jacobian, guess))
        model = LinearModel(zero, zero, blank, zero, zero)
        radius = jnp.minimum(self.trust_radius, jnp.finfo(problem.dtype).max)
        return NewtonState(point, model, radius, jnp.bool(False), first_status())

    def _linearise(self, problem: System, point: Point, last: LinearModel) -> LinearModel:
        x, jacobian = point.x, problem.jacobian(point.x)
        sizes = jnp.maximum(jacobian.row_norms(jnp.ones_like(x)), _DECAY * last.sizes)
        weights = divide(1, sizes, 1)
        scaled = weights * point.residual
        merit = self.merit(problem, x, scaled)
        jacobian = self.merit_jacobian(problem, x, scaled, jacobian.scaled(weights, None))
        gradient = jacobian.rmatvec(merit)

        def least_squares(_: Array) -> Array:
            return jacobian.gram().factorise(Kind.SEMIDEFINITE).solve(-gradient)

        newton = jacobian.factorise(Kind.GENERAL).solve(-merit)
        # If J is singular, the step is so long that rounding swamps the equations.
        error = 16 * problem.eps * jnp.sum(jacobian.magnitudes().matvec(jnp.abs(newton)))
        newton = control.when(~(error <= jnp.sum(jnp.abs(merit))), least_squares, newton)

        blocked = (problem.confine(x - gradient) == x) & (x - gradient != x)
        descent = jnp.where(blocked, 0, -gradient)
        unit = divide(descent, safe_norm(descent))
        cauchy = divide(descent, safe_norm(jacobian.matvec(unit)) ** 2)
        return LinearModel(sizes, merit, jacobian, newton, cauchy)

    def step(self, problem: System, state: NewtonState) -> NewtonState:
        point, radius = state.point, state.trust_radius
        model = control.when(
            ~state.searching, lambda last: self._linearise(problem, point, last), state.model
        )
        if self.step_size is not None:
            new = problem.evaluate(problem.confine(point.x + self.step_size * model.newton))
            status = trials.stalled_if_negligible(problem, point.x, new.x - point.x)
            return NewtonState(new, model, radius, state.searching, status)

        step = _dogleg(model, radius)
        new = problem.evaluate(problem.confine(point.x + step))
        predicted = model.merit + model.jacobian.matvec(new.x - point.x)
        actual = self.merit(problem, new.x, divide(1, model.sizes, 1) * new.residual)
        # The rounding of large equations must not hide what a step does for small ones.
        rounding = _ROUNDINGS * problem.eps * model.jacobian.magnitudes().matvec(jnp.abs(point.x))
        merits = model.merit, predicted, actual
        beyond_rounding = (jnp.maximum(jnp.abs(merit) - rounding, 0) for merit in merits)
        gain = jnp.maximum(_gain_ratio(*merits), _gain_ratio(*beyond_rounding))
        accepted, step_norm = gain > trials.LEAST_GAIN, safe_norm(step)
        shrunk = jnp.minimum(step_norm / 2, _RETRY_RADIUS * jnp.maximum(max_norm(point.x), 1))
        radius = jnp.where(gain > _GOOD_GAIN, jnp.maximum(radius, 2 * step_norm), radius)
        return NewtonState(
            control.select(accepted, new, point),
            model,
            jnp.where(gain > _POOR_GAIN, radius, shrunk),
            ~accepted,
            trials.stalled_if_negligible(problem, point.x, step),
        )


def _gain_ratio(*merits: Array) -> Array:
    """The actual reduction in ‖Φ‖ over the predicted, from Φ before, predicted and actual."""
    before, predicted, actual = map(safe_norm, merits)
    return jnp.where(before > predicted, divide(before - actual, before - predicted), -1)


def _dogleg(model: LinearModel, radius: Array) -> Array:
    """The last point within `radius` on the path from 0 through Cauchy's step to Newton's."""
    inside = safe_norm(model.newton) <= radius
    radius = jnp.where(inside, 1, radius)
    corner = model.cauchy / jnp.maximum(safe_norm(model.cauchy), radius)
    leg = model.newton - model.cauchy
    leg = jnp.where(safe_norm(leg) > 0, divide(leg, safe_norm(leg)), 0)
    along = dot(corner, leg)
    distance = root(along**2 + 1 - dot(corner, corner)) - along
    distance = jnp.where(safe_norm(model.cauchy) < radius, distance, 0)
    return jnp.where(inside, model.newton, radius * (corner + distance * leg))
