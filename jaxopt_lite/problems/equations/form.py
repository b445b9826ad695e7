"""Systems of equations F(x) = 0, and the stopping rule that they share.

The first test bounds each |Fᵢ|, as far as its rounding error allows. The second, in `scales`,
bounds it by its own terms, so that tiny units do not make a poor point a root.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Layout, Scalar, static
from jaxopt_lite.engine import Measure, Outputs
from jaxopt_lite.linalg import Dense, Map, Operator, divide, max_norm, value_and_columns
from jaxopt_lite.problems.bounds import Bounds
from jaxopt_lite.problems.scales import Candidate, Probed, Scales
from jaxopt_lite.tracing import Closure

# Up to here, forming and factorising the Jacobian is quick, and surer than a Krylov solver.
DENSE_UNKNOWNS = 500
# A point is verified once F is within the change over this many roundings of x.
_ROUNDINGS = 9
# From this many unknowns on, a solution may decay along them to below its own rounding.
_LONG = 32


class Point(NamedTuple):
    x: Array
    residual: Array  # F(x)


class System(Probed):
    """As many equations as unknowns."""

    function: Closure
    image: Layout = static()  # of the function's result
    has_aux: bool = static()

    @property
    def kind(self) -> str:
        return "root-finding"

    @property
    def default_method(self) -> str:
        return "newton" if self.size <= DENSE_UNKNOWNS else "newton_cg"

    def residual(self, x: Array) -> Array:
        result = self.function(self.layout.unflatten(x))
        return self.image.flatten(result[0] if self.has_aux else result, self.dtype)

    def evaluate(self, x: Array) -> Point:
        return Point(x, self.residual(x))

    def jacobian(self, x: Array) -> Operator:
        return Dense(value_and_columns(self.residual, x)[1].T)

    def jacobian_product(self, x: Array) -> Map:
        return jax.linearize(self.residual, x)[1]

    # When to stop.

    def rows(self, z: Array) -> Array:
        return self.residual(z)

    def allowance(self, candidate: Candidate, units: Array, share: Array, stalled: Array) -> Array:
        # With no objective, a tail cannot be told from a variable in tiny units. So only a long
        # system is taken to have one, and only if a factorisation cannot be expected to resolve it.
        factorised = self.default_method in ("newton", "semismooth_newton")
        has_tail = (self.size >= _LONG) & (stalled | (not factorised))
        return jnp.where(has_tail, share * units, 0)

    def violation(self, point: Point) -> Array:
        """How far each equation is from holding."""
        return point.residual

    def progress(self, point: Point, error: Array) -> Array:
        """What falls as the solve gets on."""
        return error

    def measure(self, point: Point, previous: tuple[Point, Measure] | None, tol: Scalar) -> Measure:
        still, at, previous, tol = lax.stop_gradient((self, point, previous, tol))
        if previous is None:
            slope, scales = jnp.zeros((), self.dtype), Scales.at_start(at.x, at.residual)
        else:
            before, last = previous
            dF, dx = max_norm(at.residual - before.residual), max_norm(at.x - before.x)
            # A decaying maximum of ‖ΔF‖ / ‖Δx‖.
            slope = jnp.maximum(jnp.nan_to_num(divide(dF, dx), posinf=0), last.memory / 2)
            scales = last.scales.after_step(at.x)
        errors, error = still.violation(at), still._error(at)
        optimality, weighted = scales.first_test(lambda weights: max_norm(weights * errors))
        # Large equations never get below tol, and need not wait for a stall to show that.
        rounding = _ROUNDINGS * self.eps * max_norm(at.x) * slope
        at_rounding = (error <= rounding) & (scales.updates >= scales.expiry)
        optimality = jnp.where(at_rounding, jnp.minimum(optimality, tol), optimality)
        optimality, weighted = (
            jnp.where(error < jnp.inf, v, error) for v in (optimality, weighted)
        )
        progress = still.progress(at, weighted)
        return Measure(self._error(point), optimality, progress, None, slope, scales)

    def _error(self, point: Point) -> Array:
        # A maximum, on some backends, hides NaN.
        has_nan = jnp.any(jnp.isnan(point.residual))
        return jnp.where(has_nan, jnp.nan, max_norm(self.violation(point)))

    def verify(self, point: Point, measure: Measure, tol: Array, stalled: Array) -> Measure:
        errors = self.violation(point)
        noisy = max_norm(errors) > tol
        verdict = self.examine(point.x, point.residual, measure.scales, tol, stalled, noisy)
        return measure._replace(
            optimality=verdict.with_absolute(errors, self.default_tol),
            residual=self.progress(point, max_norm(verdict.scales.weights * errors)),
            scales=verdict.scales,
        )

    # Derivatives of the solution.

    def conditions(self, z: Array) -> Array:
        return self.residual(z)

    def envelope(self, z: Array) -> Callable[[Self], Array]:
        return lambda moved: jnp.zeros((), self.dtype)  # The value is zero at every root.

    def outputs(self, z: Array, point: Point, status: Array) -> Outputs:
        x = self.layout.unflatten(z)
        return Outputs(x, self.function(x)[1] if self.has_aux else None)


class FixedPoint(System):
    """g(x) = x, as F(x) = x − g(x)."""

    kind = "fixed-point"
    default_method = "anderson"

    def residual(self, x: Array) -> Array:
        return x - super().residual(x)


class Confined(System):
    """A system whose function is never evaluated outside `bounds`."""

    bounds: Bounds

    def valid(self) -> Array:
        return self.bounds.valid()

    def confine(self, z: Array) -> Array:
        return self.bounds.clip(z)
