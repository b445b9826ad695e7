"""Quasi-Newton methods that keep a dense inverse Hessian H, and change it by a low rank."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.struct import static
from jaxopt_lite.linalg.products import divide, dot, matvec
from jaxopt_lite.methods.smooth.descent import DescentState, Move, cautious_scale
from jaxopt_lite.methods.smooth.secant import Secant
from jaxopt_lite.problems.minimization import Minimization, Point

# The matrix a·bᵀ + c·dᵀ, as ((a, b), (c, d)).
LowRank = tuple[tuple[Array, Array], ...]


class Estimate(NamedTuple):
    matrix: Array  # the identity while `fresh`
    mapped: Array  # `matrix` times the gradient
    fresh: Array  # no update since the last reset
    scale: Array  # the latest inverse curvature


class QuasiNewton(Secant):
    """A step reads H twice: for one product, and for the update."""

    self_scaling: bool = static(default=True)

    def correction(self, s: Array, y: Array, image: Array) -> LowRank:
        """What to add to H so that it maps y to s, where `image` is Hy. Zero if s and y are."""
        raise NotImplementedError

    def first_memory(self, problem: Minimization, point: Point) -> Any:
        identity = jnp.eye(problem.size, dtype=problem.dtype)
        return Estimate(identity, point.gradient, jnp.bool(True), cautious_scale(point))

    def resume(
        self, problem: Minimization, fresh: DescentState, previous: DescentState
    ) -> DescentState:
        mapped = matvec(previous.memory.matrix, fresh.point.gradient)
        memory = previous.memory._replace(mapped=mapped)
        scale = jnp.where(memory.fresh, fresh.memory.scale, memory.scale)
        return fresh._replace(memory=memory._replace(scale=scale))

    def direction(self, problem: Minimization, point: Point, memory: Any) -> Array:
        return -jnp.where(memory.fresh, memory.scale, 1) * memory.mapped

    def learn(self, problem: Minimization, memory: Any, move: Move) -> Any:
        s, y, curvature, scale, stretch, usable = self.pair(move)
        gradient = jnp.where(move.accepted, move.new.gradient, move.old.gradient)
        mapped = matvec(memory.matrix, gradient)
        image = jnp.where(usable, stretch * (mapped - memory.mapped), 0)
        growth = jnp.ones_like(scale)
        if self.self_scaling:
            # Updates soon correct an H that is too large, but one too small only slowly.
            growth = jnp.maximum(divide(curvature, dot(y, image)), 1)
        growth = jnp.where(usable, jnp.where(memory.fresh, scale, growth), 1)
        terms = self.correction(s, y, growth * image)
        matrix = growth * memory.matrix + sum(a[:, None] * b for a, b in terms)
        mapped = growth * mapped + sum(a * dot(b, gradient) for a, b in terms)
        return Estimate(
            jnp.where(move.failed, jnp.eye(s.size, dtype=s.dtype), matrix),
            jnp.where(move.failed, gradient, jnp.where(move.accepted, mapped, memory.mapped)),
            move.failed | (memory.fresh & ~usable),
            jnp.where(usable, scale, memory.scale),
        )


def bfgs_correction(s: Array, y: Array, image: Array) -> LowRank:
    rho = divide(1, dot(s, y))
    w = rho * ((1 + rho * dot(y, image)) / 2 * s - image)
    return (s, w), (w, s)


def dfp_correction(s: Array, y: Array, image: Array) -> LowRank:
    return (s, divide(1, dot(s, y)) * s), (image, -divide(1, dot(y, image)) * image)
