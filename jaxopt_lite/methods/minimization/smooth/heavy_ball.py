"""Polyak's heavy-ball method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, control, require
from jaxopt_lite.linalg import dot
from jaxopt_lite.methods.line_search.base import Trial, value_change
from jaxopt_lite.methods.minimization.composite.step_size import ForwardBackward
from jaxopt_lite.problems.minimization.form import Minimization, Point


class HeavyBallState(NamedTuple):
    point: Point
    velocity: Array  # the previous step
    step_size: Array
    searching: Array


class HeavyBall(ForwardBackward):
    """v ← βv − t∇f(x) and x ← x + v.

    On a quadratic with curvatures in [μ, L], t = 4/(√L + √μ)² and β = ((√L − √μ)/(√L + √μ))²
    make the error fall as √βᵏ.

    Attributes:
        step_size: A fixed t, or a schedule. By default t follows the local curvature, and a step
            that would raise the value stops the ball instead.
        momentum: β, in [0, 1).

    Examples:
        >>> method = jl.heavy_ball(step_size=0.5, momentum=0.3)
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Polyak, "Some methods of speeding up the convergence of iteration methods", 1964.
    """

    name = "heavy_ball"
    solves = ("smooth",)

    momentum: Scalar = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        require_momentum(self.momentum)

    def start(self, problem: Minimization, guess: Array) -> HeavyBallState:
        point = problem.evaluate(guess)
        step_size = self.first_step_size(point)
        return HeavyBallState(point, jnp.zeros_like(guess), step_size, jnp.bool(False))

    def step(self, problem: Minimization, state: HeavyBallState) -> HeavyBallState:
        point = state.point
        velocity = self.momentum * state.velocity - state.step_size * point.gradient
        new = problem.evaluate(point.x + velocity)
        if self.step_size is not None:
            return state._replace(point=new, velocity=velocity)
        short_enough, step_size = self.backtrack(problem, point, new, state.step_size)
        downhill = value_change(*Trial.ends(point, new, velocity)) <= 0
        moving = dot(state.velocity, state.velocity) > 0
        accepted = downhill & (short_enough | moving)
        return HeavyBallState(
            control.select(accepted, new, point),
            jnp.where(accepted, velocity, 0),
            jnp.where(downhill, step_size, jnp.minimum(step_size, state.step_size)),
            ~accepted,
        )


def require_momentum(momentum: Scalar) -> None:
    require((momentum >= 0) & (momentum < 1), f"momentum is {momentum}; it must be in [0, 1).")


heavy_ball = HeavyBall
