"""Quasi-Newton methods that keep a dense inverse Hessian H, and change it by a low rank."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.struct import static
from jaxopt_lite.linalg.products import divide, dot, matvec
from jaxopt_lite.methods.line_search.base import value_noise
from jaxopt_lite.methods.minimization.smooth.descent import DescentState, Move, cautious_scale
from jaxopt_lite.methods.minimization.smooth.metric import first_diagonal, restart_diagonal
from jaxopt_lite.methods.minimization.smooth.secant import Secant
from jaxopt_lite.problems.minimization.form import Minimization, Point

# A parabola that falls by Δ has its minimum at t = 2Δ/|φ′(0)|; a little more lets t reach 1.
_OPTIMISM = 2.02

# The matrix a·bᵀ + c·dᵀ, as ((a, b), (c, d)).
LowRank = tuple[tuple[Array, Array], ...]


class Estimate(NamedTuple):
    matrix: Array  # H
    mapped: Array  # `matrix` times the gradient
    fresh: Array  # no update since the last reset
    scale: Array  # the latest inverse curvature, for a reset
    gain: Array  # how far the value fell in the last step
    first: Point
    restarts: Array


class QuasiNewton(Secant):
    """A step reads H twice: for one product, and for the update."""

    self_scaling: bool = static(default=True)

    def correction(self, s: Array, y: Array, image: Array) -> LowRank:
        """What to add to H so that it maps y to s, where `image` is Hy. Zero if s and y are."""
        raise NotImplementedError

    def growth(self, fitted: Array, fresh: Array, usable: Array) -> Array:
        """The factor on H before an update, given the one that would fit the step's curvature."""
        # Updates soon correct an H that is too large, but one too small only slowly.
        later = jnp.maximum(fitted, 1) if self.self_scaling else 1
        return jnp.where(usable & (fitted > 0), jnp.where(fresh, fitted, later), 1)

    def first_diagonal(self, point: Point) -> Array:
        if self.self_scaling:
            return first_diagonal(point)
        return jnp.full_like(point.x, cautious_scale(point))

    def first_memory(self, problem: Minimization, point: Point) -> Any:
        diagonal, zero = self.first_diagonal(point), jnp.zeros_like(point.value)
        mapped = diagonal * point.gradient
        fresh, scale = jnp.bool(True), cautious_scale(point)
        return Estimate(jnp.diag(diagonal), mapped, fresh, scale, zero, point, jnp.int32(0))

    def resume(
        self, problem: Minimization, fresh: DescentState, previous: DescentState
    ) -> DescentState:
        mapped = matvec(previous.memory.matrix, fresh.point.gradient)
        memory = previous.memory._replace(mapped=mapped, gain=fresh.memory.gain, first=fresh.point)
        return fresh._replace(memory=control.select(memory.fresh, fresh.memory, memory))

    def direction(self, problem: Minimization, point: Point, memory: Any) -> Array:
        return -memory.mapped

    def proposal(self, point: Point, memory: Any, direction: Array, slope: Array) -> Array:
        # Expect to gain no more than last time (Nocedal and Wright, equation 3.60).
        limited = (memory.gain > value_noise(point.value)) & (_OPTIMISM * memory.gain < -slope)
        return jnp.where(limited, divide(_OPTIMISM * memory.gain, -slope), 1)

    def learn(self, problem: Minimization, memory: Any, move: Move) -> Any:
        s, y, curvature, scale, stretch, usable = self.pair(move)
        gradient = jnp.where(move.accepted, move.new.gradient, move.old.gradient)
        mapped = jnp.where(move.accepted, matvec(memory.matrix, gradient), memory.mapped)
        image = jnp.where(usable, stretch * (mapped - memory.mapped), 0)
        growth = self.growth(divide(curvature, dot(y, image), 1), memory.fresh, usable)
        terms = self.correction(s, y, growth * image)
        matrix = growth * memory.matrix + sum(a[:, None] * b for a, b in terms)
        mapped = growth * mapped + sum(a * dot(b, gradient) for a, b in terms)
        gain = jnp.where(move.accepted, move.old.value - move.new.value, memory.gain)
        scale, fresh = jnp.where(usable, scale, memory.scale), memory.fresh & ~usable
        learnt = memory._replace(matrix=matrix, mapped=mapped, fresh=fresh, scale=scale, gain=gain)

        def restart(learnt: Estimate) -> Estimate:
            reset = jnp.full_like(s, memory.scale)
            if self.self_scaling:
                # Where magnitudes have drifted far apart, a gradient step moves only the smallest.
                reset = restart_diagonal(move.old, memory.first, memory.restarts)
            return learnt._replace(
                matrix=reset * jnp.eye(s.size, dtype=s.dtype),
                mapped=reset * gradient,
                fresh=jnp.bool(True),
                gain=jnp.zeros_like(gain),
                restarts=memory.restarts + 1,
            )

        return control.when(move.failed, restart, learnt)


def bfgs_correction(s: Array, y: Array, image: Array) -> LowRank:
    rho = divide(1, dot(s, y))
    w = rho * ((1 + rho * dot(y, image)) / 2 * s - image)
    return (s, w), (w, s)


def dfp_correction(s: Array, y: Array, image: Array) -> LowRank:
    return (s, divide(1, dot(s, y)) * s), (image, -divide(1, dot(y, image)) * image)
