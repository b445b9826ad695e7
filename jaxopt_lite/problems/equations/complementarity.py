"""Equations that may stay unmet where x is at a bound."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.engine import Measure, Multipliers, Outputs
from jaxopt_lite.problems.equations.form import Confined, Point
from jaxopt_lite.problems.scales import beside_bounds


class Complementarity(Confined):
    """Fᵢ = 0 between the bounds, Fᵢ ≥ 0 where xᵢ is at its lower one, and Fᵢ ≤ 0 at its upper."""

    kind = "complementarity"
    default_method = "semismooth_newton"

    step_sizes: Array | None = None  # turn each Fᵢ into a distance; set at the solution

    def violation(self, point: Point) -> Array:
        lower, upper = self.bounds
        return jnp.clip(point.residual, point.x - upper, point.x - lower)

    def errors(self, z: Array, rows: Array, terms: Array) -> tuple[Array, Array]:
        return beside_bounds(rows, terms, z, *self.bounds), terms

    def unknowns(self, point: Point, measure: Measure) -> tuple[Self, Array]:
        return self.replace(step_sizes=measure.scales.step_sizes(point.x, 1.0)), point.x

    def _active(self, z: Array, residual: Array) -> tuple[Array, Array]:
        assert self.step_sizes is not None
        step = lax.stop_gradient(self.step_sizes * residual)
        lower, upper = self.bounds
        return (step >= z - lower) & jnp.isfinite(lower), (step <= z - upper) & jnp.isfinite(upper)

    def conditions(self, z: Array) -> Array:
        residual = self.residual(z)
        at_lower, at_upper = self._active(z, residual)
        bound = jnp.where(at_lower, self.bounds.lower, self.bounds.upper)
        return jnp.where(at_lower | at_upper, z - bound, residual)

    def outputs(self, z: Array, point: Point, status: Array) -> Outputs:
        residual = self.residual(z)
        at_lower, at_upper = self._active(z, residual)
        multipliers = jnp.where(at_lower, residual, 0), jnp.where(at_upper, -residual, 0)
        lower, upper = map(self.layout.unflatten, multipliers)
        outputs = super().outputs(z, point, status)
        return outputs._replace(multipliers=Multipliers(lower=lower, upper=upper))
