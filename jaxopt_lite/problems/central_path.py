"""Newton's method on the equations of the central path of a dense convex program.

Px + q + Cᵀy = 0,   Cx + s = d,   s∘y = μe
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.cones.base import Curved, Scaling
from jaxopt_lite.linalg import saddle
from jaxopt_lite.linalg.products import max_norm
from jaxopt_lite.problems.program_data import ProgramData


class Triple(NamedTuple):
    """A point or a direction. `slack` is zero on equalities, and both vectors on absent rows."""

    x: Array
    dual: Array
    slack: Array


def interior_rows(problem: ProgramData) -> Array:
    """Marks the rows whose slack and multiplier lie inside a cone."""
    return problem.present & ~problem.cone.is_zero


def residuals(problem: ProgramData, at: Triple) -> tuple[Array, Array]:
    gradient = problem.curve(at.x) + problem.q + problem.transpose(at.dual)
    excess = jnp.where(problem.present, at.slack - (problem.finite_limits - problem.apply(at.x)), 0)
    return gradient, excess


class Linearisation:
    def __init__(self, problem: ProgramData, at: Triple) -> None:
        self.problem, self.at, cone = problem, at, problem.cone
        self.inside = interior_rows(problem)
        self.flat = self.inside & cone.is_orthant
        self.scalings = cone.each(lambda cone, s, y: cone.scaling(s, y), at.slack, at.dual)
        self.per_dual = jnp.where(self.flat, 1 / jnp.where(self.flat, at.dual, 1), 0)
        self.per_slack = jnp.where(self.flat, 1 / jnp.where(self.flat, at.slack, 1), 0)
        self.ratio = at.slack * self.per_dual

        units = problem.units
        length = jnp.maximum(max_norm(at.x), jnp.minimum(1, units.length))
        force = jnp.maximum(max_norm(at.dual * units.rows), units.force)
        small = problem.eps**0.7
        diagonal = self.ratio + small * length / force * units.rows**2
        diagonal = cone.map(diagonal, lambda _, part: jnp.ones_like(part), diagonal)
        self.diagonal = diagonal = jnp.where(problem.present, diagonal, 1)
        count, P = problem.rows.shape[0], problem.dense()[0]
        parts = problem.split(jnp.where(problem.present, 1 / diagonal, 0))
        extra = small * force / length + sum(part for part in parts[2:] if part.size)
        H = P + extra * jnp.eye(problem.size, dtype=P.dtype)
        R = jnp.where(problem.present[:count, None], problem.rows.array, 0)
        if cone.groups:
            R = jax.vmap(lambda v: self.scale(v, inverse=True, transpose=True), 1, 1)(R)
        self.solver = saddle.pivoted(H, R, diagonal[:count], jnp.ones(len(H) + count, P.dtype))

    def scale(self, v: Array, **how: bool) -> Array:
        return self.problem.cone.map(v, lambda _, u, w: w.apply(u, **how), v, extra=self.scalings)

    def direction(self, gradient: Array, excess: Array, pull: Array) -> Triple:
        problem, count = self.problem, self.problem.rows.shape[0]
        bottom = self.scale(pull - excess, inverse=True, transpose=True)
        bounds = jnp.where(jnp.arange(bottom.size) >= count, bottom / self.diagonal, 0)
        x, general = self.solver(problem.transpose(bounds) - gradient, bottom[:count])
        moved = problem.extend(general, -x, x)
        dual = jnp.where(jnp.arange(bottom.size) >= count, moved / self.diagonal - bounds, moved)
        dual = jnp.where(problem.present, self.scale(dual, inverse=True), 0)
        slack = -pull - self.ratio * dual
        slack = problem.cone.map(slack, lambda _, v: v, -excess - problem.apply(x))
        return Triple(x, dual, slack)

    def pull(self, target: Array, trial: Triple) -> Array:
        def curved(cone: Curved, dy: Array, ds: Array, w: Scaling) -> Array:
            product = cone.multiply(w.apply(ds, inverse=True, transpose=True), w.apply(dy))
            return w.apply(w.divide(product - target * cone.identity(dy.dtype)), transpose=True)

        flat = (trial.slack * trial.dual - target) * self.per_dual
        return self.at.slack + self.problem.cone.map(flat, curved, *trial[1:], extra=self.scalings)

    def approach(self, direction: Triple) -> Array:
        def curved(_: Curved, dy: Array, ds: Array, w: Scaling) -> Array:
            both = jnp.stack([w.apply(dy), w.apply(ds, inverse=True, transpose=True)])
            return jnp.full_like(dy, jnp.max(jax.vmap(w.approach)(both)))

        flat = -jnp.minimum(direction.dual * self.per_dual, direction.slack * self.per_slack)
        rates = self.problem.cone.map(flat, curved, *direction[1:], extra=self.scalings)
        return jnp.max(rates, initial=-1)
