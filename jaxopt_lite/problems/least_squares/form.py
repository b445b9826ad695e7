"""Least squares: minimise ½‖r(x)‖², or a robust loss of the residuals, within bounds."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxopt_lite.core import Layout, Scalar, control, static
from jaxopt_lite.engine import Measure, Outputs
from jaxopt_lite.linalg import (
    Dense,
    Function,
    Iterations,
    Kind,
    Operator,
    divide,
    dot,
    matvec,
    max_norm,
    root,
    value_and_columns,
)
from jaxopt_lite.linalg.box_quadratic import Curvature
from jaxopt_lite.linalg.dense import gram
from jaxopt_lite.problems.minimization.form import Minimization, Point
from jaxopt_lite.problems.stationarity import CurvatureEstimate
from jaxopt_lite.tracing import Closure

# A parameter near zero has no digits of its own, so it is judged against this share of the others
# (by their effect on the residuals) and of the start.
_SHARE_OF_OTHERS, _SHARE_OF_START = 1e-2, 1e-3


class Fit(Minimization):
    """A minimisation with a Gauss-Newton model. This form never stores the Jacobian."""

    kind = "least-squares"
    default_method = "levenberg_marquardt"

    image: Layout = static(default=None)  # of the residuals
    loss: Closure | None = None
    loss_scale: Scalar = 1.0
    covariance: bool | str = static(default=False)

    def valid(self) -> Array:
        return super().valid() & (self.loss_scale > 0)

    def residuals(self, x: Array) -> Array:
        result = self.function(self.layout.unflatten(x))
        return self.image.flatten(result[0] if self.has_aux else result, self.dtype)

    def value(self, x: Array) -> Array:
        return self.cost(self.residuals(x))[0]

    def cost(self, r: Array) -> tuple[Array, Array]:
        """The objective for these residuals, and their weights ρ′."""
        if self.loss is None:
            return dot(r, r) / 2, jnp.ones_like(r)
        scale, loss = jnp.asarray(self.loss_scale, self.dtype), self.loss
        squares = (r / scale) ** 2
        shares: ArrayLike = 1.0
        if self.image.has_complex:
            # A real and an imaginary part share one loss, that of their modulus.
            entries = np.arange(r.size)
            partners, first = entries.copy(), 0
            for size, dtype in zip(self.image.sizes, self.image.dtypes, strict=True):
                if dtype.kind == "c":
                    partners[first : first + size] = np.roll(first + np.arange(size), size // 2)
                first += size
            paired = partners != entries
            squares += jnp.where(paired, squares[partners], 0)
            shares = np.where(paired, 0.5, 1).astype(self.dtype)
        losses, pullback = jax.vjp(lambda z: loss(z).astype(self.dtype), squares)
        return scale**2 * jnp.sum(shares * losses) / 2, pullback(jnp.ones_like(losses))[0]

    # What methods use.

    def gauss_newton(self, point: Point) -> Operator:
        """H = JᵀWJ, where W holds the loss's weights."""
        r, forward = jax.linearize(self.residuals, point.x)
        backward, weights = jax.vjp(self.residuals, point.x)[1], self.cost(r)[1]
        return Function.square(lambda v: backward(weights * forward(v))[0], self.size)

    def curvature(
        self, matrix: Operator, forcing: Scalar = 0.0, limit: int | None = None
    ) -> Curvature:
        """Without entries, it is solved to a relative `forcing`, in `limit` steps."""
        iterations = Iterations(forcing, limit or 2 * self.size + 10)
        return Curvature.of(matrix, Kind.SEMIDEFINITE, iterations)

    def column_squares(self, point: Point) -> Array:
        """The diagonal of H; without the matrix, its curvature along the gradient stands in."""
        direction = divide(point.gradient, max_norm(point.gradient))
        curvature = dot(direction, self.gauss_newton(point).matvec(direction))
        return jnp.broadcast_to(divide(curvature, dot(direction, direction)), direction.shape)

    # Optimality and derivatives are those of the minimisation, with its true Hessian.

    def residual(self, point: Point, step_size: Array) -> Array:
        if self.bounds is None:
            return point.gradient
        x, (lower, upper) = point.x, self.bounds
        return jnp.clip(point.gradient, (x - upper) / step_size, (x - lower) / step_size)

    @property
    def symmetric(self) -> bool:
        return self.bounds is None

    def outputs(self, z: Array, point: Point, status: Array) -> Outputs:
        outputs = super().outputs(z, point, status)
        if not self.covariance:
            return outputs
        r, columns = value_and_columns(self.residuals, z)
        value, weights = self.cost(r)
        covariance = gram.inverse(columns * root(weights)[None, :])
        if self.covariance != "absolute":
            freedom = r.size - z.size
            variance = 2 * value / max(freedom, 1)
            known = jnp.isfinite(covariance) & (freedom > 0)
            covariance = jnp.where(known, variance * jnp.where(known, covariance, 0), jnp.inf)
        errors = self.layout.unflatten(root(jnp.diagonal(covariance)))
        return outputs._replace(details={"covariance": covariance, "standard_errors": errors})


class DensePoint(NamedTuple):
    """A `Point` with one more field."""

    x: Array
    value: Array
    gradient: Array
    curvature: Array  # JᵀWJ


class DenseFit(Fit):
    """A fit with its Gauss-Newton matrix, which also tells how far x is from the solution."""

    def evaluate(self, x: Array) -> DensePoint:  # type: ignore[override]
        r, columns = value_and_columns(self.residuals, x)
        value, weights = self.cost(r)
        weighted = columns if self.loss is None else columns * weights[None, :]
        return DensePoint(x, value, matvec(weighted, r), gram.products(weighted, columns))

    def gauss_newton(self, point: Point | DensePoint) -> Operator:
        assert isinstance(point, DensePoint)
        return Dense(point.curvature)

    def column_squares(self, point: Point) -> Array:
        return self.gauss_newton(point).diagonal()

    def measure(self, point: Point, previous: tuple[Point, Measure] | None, tol: Scalar) -> Measure:
        still, at, previous, tol = lax.stop_gradient((self, point, previous, tol))
        estimate, scales = still.follow(at, previous)
        columns = root(still.column_squares(at))
        projected = still.errors_at(at, estimate)
        # Rounding x, or the residuals, moves them this far; here it is in units of `tol`.
        noise = (dot(columns, jnp.abs(at.x)) + root(2 * at.value)) * (self.eps / self.default_tol)
        gradient_error = max_norm(projected / jnp.maximum(1, columns * noise))

        # A small gradient says little about the digits of an ill-conditioned or tiny fit.
        def with_distance(gradient_error: Array) -> Array:
            return jnp.maximum(gradient_error, still._distance(at, noise, estimate.unit))

        optimality = control.when(gradient_error <= tol, with_distance, gradient_error)
        finite = jnp.isfinite(jnp.sum(columns + at.gradient))
        progress = jnp.where(finite, max_norm(divide(projected, columns)), jnp.nan)
        optimality = jnp.where(finite, optimality, jnp.nan)
        return Measure(point.value, optimality, progress, None, estimate, scales)

    def verify(self, point: Point, measure: Measure, tol: Array, stalled: Array) -> Measure:
        def by_probes(first: Measure) -> Measure:
            second = super(DenseFit, self).verify(point, first, tol, stalled)
            return second._replace(residual=first.residual)

        # The first test compares a parameter with the others, or with their rounding. That needs
        # no second test if the step is small beside the parameter itself.
        step = jnp.abs(self._newton_step(point)[0])
        plain = jnp.all(step <= self.margin(tol) * tol * jnp.abs(point.x))
        return control.when(~(plain & (measure.optimality <= tol)), by_probes, measure)

    def may_be_noise(self, errors: Array, tol: Array) -> Array:
        return jnp.bool(True)

    def errors_at(self, point: Point, estimate: CurvatureEstimate | None = None) -> Array:
        return self.residual(point, self._coordinate_steps(point))

    def _newton_step(self, point: Point) -> tuple[Array, Array]:
        """The Gauss-Newton step, and its effect on the residuals."""
        projected = self.errors_at(point)
        free = projected == point.gradient
        step = self.curvature(self.gauss_newton(point)).solve(free, jnp.where(free, projected, 0))
        step = jnp.where(free, step, self._coordinate_steps(point) * projected)
        return step, root(jnp.abs(dot(step, projected)))

    def _distance(self, point: Point, noise: Array, unit: Array) -> Array:
        """The Gauss-Newton step relative to x, or if less, its effect relative to `noise`."""
        x, columns = jnp.abs(point.x), root(self.column_squares(point))
        step, effect = self._newton_step(point)
        others = _SHARE_OF_OTHERS * divide(max_norm(columns * x), columns)
        size = jnp.maximum(jnp.maximum(x, others), _SHARE_OF_START * unit)
        distance = jnp.minimum(max_norm(divide(step, size, step)), divide(effect, noise))
        # Only a failed factorisation makes a NaN here, and that says nothing of the point.
        return jnp.where(jnp.isnan(effect), jnp.inf, distance)

    def _coordinate_steps(self, point: Point) -> Array:
        """A gradient step for each coordinate alone: parameters often differ widely in size."""
        return lax.stop_gradient(divide(1, self.column_squares(point), 1))

    def unknowns(self, point: Point, measure: Measure) -> tuple[Self, Array]:
        return self.replace(step_size=self._coordinate_steps(point)), point.x
