"""The primal-dual interior-point method for convex programs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.engine.method import Method
from jaxopt_lite.linalg.products import dot
from jaxopt_lite.problems.central_path import Linearisation, Triple, interior_rows, residuals
from jaxopt_lite.problems.program import Program
from jaxopt_lite.problems.program_data import Guess, Point


class InteriorState(NamedTuple):
    point: Point
    slack: Array
    kappa: Array


class ConicInteriorPoint(Method):
    """Mehrotra's predictor-corrector method on the homogeneous embedding."""

    name = "interior_point"
    solves = ("linear", "quadratic", "conic")
    max_steps = 200

    def start(self, problem: Program, guess: Guess) -> InteriorState:
        units = problem.units
        identity = jnp.where(problem.present, problem.cone.identity(problem.dtype), 0)
        slack, dual = identity * units.length * units.rows, identity * units.force / units.rows
        return InteriorState(Point(guess.point.x, dual), slack, units.length * units.force)

    def step(self, problem: Program, state: InteriorState) -> InteriorState:
        at, kappa = Triple(state.point.x, state.point.dual, state.slack), state.kappa
        gradient, excess = residuals(problem, at)
        system = Linearisation(problem, at)
        identity = jnp.where(interior_rows(problem), problem.cone.identity(problem.dtype), 0)
        total = dot(at.slack, at.dual) + kappa

        def work(d: Triple) -> Array:
            return dot(gradient, d.x) - dot(excess, d.dual)

        column = system.direction(gradient, excess, 2 * at.slack)

        def newton(share: Array | float, pull: Array, kappa_pull: Array) -> tuple:
            d = system.direction(share * gradient, share * excess, pull)
            right = dot(at.dual, pull) + kappa_pull - share * total
            tau = (right - work(d)) / (work(column) - total)
            d = jax.tree.map(lambda d, c, v: d + tau * (c + v), d, column, at)
            change = -kappa * tau - kappa_pull
            rate = jnp.maximum(system.approach(d), jnp.maximum(-tau, -change / kappa))
            return d, tau, change, rate

        d, tau, change, rate = newton(1.0, at.slack, kappa)
        sigma = (1 - 1 / jnp.maximum(rate, 1)) ** 3
        target = sigma * total / (jnp.sum(identity) + 1)
        pull = system.pull(target, d)
        d, tau, change, rate = newton(1 - sigma, pull, kappa + tau * change - target)
        size = 0.99 / jnp.maximum(rate, 0.99)
        x, dual, slack, kappa = jax.tree.map(
            lambda v, dv: (v + size * dv) / (1 + size * tau), (*at, kappa), (*d, change)
        )
        return InteriorState(Point(x, dual), slack, kappa)
