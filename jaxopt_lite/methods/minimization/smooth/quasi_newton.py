"""Quasi-Newton methods that keep a dense inverse Hessian H, and change it by a low rank."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control, static
from jaxopt_lite.linalg import divide, dot, matvec
from jaxopt_lite.methods.line_search.base import value_noise
from jaxopt_lite.methods.minimization.smooth.descent import DescentState, Move, default_scale
from jaxopt_lite.methods.minimization.smooth.metric import first_diagonal, restart_diagonal
from jaxopt_lite.methods.minimization.smooth.secant import Secant
from jaxopt_lite.problems.minimization.form import Minimization, Point

# A parabola that falls by Δ has its minimum at t = 2Δ/|φ′(0)|; a little more lets t reach 1.
_DECREASE_FACTOR = 2.02

# The matrix a·bᵀ + c·dᵀ, as ((a, b), (c, d)).
LowRank = tuple[tuple[Array, Array], ...]


class QNMemory(NamedTuple):
    matrix: Array  # H; with bounds B = H⁻¹, and then `Hg` and `decrease` are None
    Hg: Array  # H∇f
    fresh: Array  # no update since the last reset
    scale: Array  # the latest inverse curvature, for a reset
    decrease: Array  # how far the value fell in the last step
    first: Point
    restarts: Array


class QuasiNewton(Secant):
    """A step reads H twice: for one product, and for the update."""

    when_too_large = "lbfgs"

    self_scaling: bool = static(default=True)

    def correction(self, s: Array, y: Array, Hy: Array) -> LowRank:
        """What to add to H so that it maps y to s. Zero if s and y are."""
        raise NotImplementedError

    def scaling_factor(self, fitted: Array, fresh: Array, usable: Array) -> Array:
        """The factor on H before an update, given the one that would fit the step's curvature."""
        # Updates soon correct an H that is too large, but one too small only slowly.
        later = jnp.maximum(fitted, 1) if self.self_scaling else 1
        return jnp.where(usable & (fitted > 0), jnp.where(fresh, fitted, later), 1)

    def first_diagonal(self, point: Point) -> Array:
        if self.self_scaling:
            return first_diagonal(point)
        return jnp.full_like(point.x, default_scale(point))

    def first_memory(self, problem: Minimization, point: Point) -> QNMemory:
        diagonal, zero = self.first_diagonal(point), jnp.zeros_like(point.value)
        Hg = diagonal * point.gradient
        fresh, scale = jnp.bool(True), default_scale(point)
        return QNMemory(jnp.diag(diagonal), Hg, fresh, scale, zero, point, jnp.int32(0))

    def resume(
        self, problem: Minimization, fresh: DescentState, previous: DescentState
    ) -> DescentState:
        Hg = matvec(previous.memory.matrix, fresh.point.gradient)
        memory = previous.memory._replace(Hg=Hg, decrease=fresh.memory.decrease, first=fresh.point)
        return fresh._replace(memory=control.select(memory.fresh, fresh.memory, memory))

    def direction(self, problem: Minimization, point: Point, memory: QNMemory) -> Array:
        return -memory.Hg

    def first_trial(self, point: Point, memory: QNMemory, direction: Array, slope: Array) -> Array:
        # Expect no more decrease than last time (Nocedal and Wright, equation 3.60).
        limited = memory.decrease > value_noise(point.value)
        limited &= _DECREASE_FACTOR * memory.decrease < -slope
        return jnp.where(limited, divide(_DECREASE_FACTOR * memory.decrease, -slope), 1)

    def update_memory(self, problem: Minimization, memory: QNMemory, move: Move) -> QNMemory:
        s, y, curvature, scale, y_factor, usable = self.pair(move)
        gradient = jnp.where(move.accepted, move.new.gradient, move.old.gradient)
        Hg = jnp.where(move.accepted, matvec(memory.matrix, gradient), memory.Hg)
        Hy = jnp.where(usable, y_factor * (Hg - memory.Hg), 0)
        factor = self.scaling_factor(divide(curvature, dot(y, Hy), 1), memory.fresh, usable)
        terms = self.correction(s, y, factor * Hy)
        matrix = factor * memory.matrix + sum(a[:, None] * b for a, b in terms)
        Hg = factor * Hg + sum(a * dot(b, gradient) for a, b in terms)
        decrease = jnp.where(move.accepted, move.old.value - move.new.value, memory.decrease)
        scale, fresh = jnp.where(usable, scale, memory.scale), memory.fresh & ~usable
        updated = memory._replace(matrix=matrix, Hg=Hg, fresh=fresh, scale=scale, decrease=decrease)

        def restart(updated: QNMemory) -> QNMemory:
            reset = jnp.full_like(s, memory.scale)
            if self.self_scaling:
                # Where magnitudes have drifted far apart, a gradient step moves only the smallest.
                reset = restart_diagonal(move.old, memory.first, memory.restarts)
            return updated._replace(
                matrix=reset * jnp.eye(s.size, dtype=s.dtype),
                Hg=reset * gradient,
                fresh=jnp.bool(True),
                decrease=jnp.zeros_like(decrease),
                restarts=memory.restarts + 1,
            )

        return control.when(move.failed, restart, updated)
