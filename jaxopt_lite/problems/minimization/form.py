"""Minimise f(x) + g(x): f is smooth, and g is nothing, bounds, a convex set or a `prox` term."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import PyTree, Scalar, static
from jaxopt_lite.engine import Measure, Multipliers, Outputs
from jaxopt_lite.linalg import Dense, Operator, materialise, max_norm
from jaxopt_lite.linalg.box_quadratic import Curvature, descend_in_box, unblocked
from jaxopt_lite.problems.bounds import Bounds
from jaxopt_lite.problems.scales import Scales, beside_bounds
from jaxopt_lite.problems.stationarity import Point, PointLike, Previous, Stationary
from jaxopt_lite.prox import Term, indicator
from jaxopt_lite.sets import Set
from jaxopt_lite.tracing import Closure

# Up to here a dense BFGS matrix costs less than the steps that it saves over L-BFGS.
_DENSE_QUASI_NEWTON = 64
# A prox that couples its entries is good to this many roundings of the largest.
_PROX_ROUNDINGS = 4

KINDS: tuple[str, ...] = ("smooth", "bound-constrained", "set-constrained", "composite")


class Sampled(NamedTuple):
    """The point of a method that knows only values, which has a stopping rule of its own.

    A gradient that is missing, zero or wrong can certify nothing. What values can show is that a
    search, begun afresh at full size, closed in on the point where it began.
    """

    x: Array
    value: Array
    diameter: Array  # the relative size of the region to which the search has narrowed
    distance: Array  # the relative distance over which it has found lower values since it began


class Minimization(Stationary):
    """Solved where x = prox(x − t∇f(x), t); without g, that is where ∇f(x) = 0."""

    function: Closure
    has_aux: bool = static(default=False)
    bounds: Bounds | None = None
    domain: Set | None = None
    term: Term | None = None
    step_size: Array | None = None  # the t of the conditions, set at the solution

    @property
    def kind(self) -> str:
        if self.term is not None:
            return "composite"
        if self.domain is not None:
            return "set-constrained"
        return "smooth" if self.bounds is None else "bound-constrained"

    @property
    def default_method(self) -> str:
        if self.kind not in ("smooth", "bound-constrained"):
            return "fista"
        return "bfgs" if self.size <= _DENSE_QUASI_NEWTON else "lbfgs"

    def valid(self) -> Array:
        parts = [part for part in (self.bounds, self.domain, self.term) if part is not None]
        return jnp.all(jnp.array([True, *(part.valid() for part in parts)]))

    # The smooth part.

    def value(self, x: Array) -> Array:
        result = self.function(self.layout.unflatten(x))
        return jnp.reshape(result[0] if self.has_aux else result, ()).astype(self.dtype)

    def gradient(self, x: Array) -> Array:
        return jax.grad(self.value)(x)

    def evaluate(self, x: Array) -> Point:
        return Point(x, *_value_and_gradient(self, x))

    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        """v ↦ ∇²f(x) v. The work that depends on x alone is done once, here."""
        if self.function.program.reverse_only:
            pullback = jax.vjp(self.gradient, x)[1]
            return lambda v: pullback(v)[0]
        return jax.linearize(self.gradient, x)[1]

    def hessian(self, x: Array) -> Operator:
        rows = materialise(self.hessian_product(x), x)
        return Dense((rows + rows.T) / 2)

    def is_quadratic(self) -> bool:
        """Whether the program shows that the Hessian is constant."""
        if self.function.program.reverse_only:
            return False

        def product(problem: Self, x: Array, v: Array) -> Array:
            # `vmap` refuses an unbatched result that depends on the batched x.
            at = jax.vmap(lambda x: jax.jvp(problem.gradient, (x,), (v,))[1], out_axes=None)
            return at(x[None])

        vector = jax.ShapeDtypeStruct((self.size,), self.dtype)
        try:
            jax.eval_shape(product, self, vector, vector)
        except (ValueError, TypeError, NotImplementedError):
            return False
        return True

    # Bounds.

    def free(self, point: Point) -> Array:
        """The variables whose bounds are not active."""
        if self.bounds is None:
            return jnp.ones(self.size, bool)
        return unblocked(point.gradient, *self.bounds.around(point.x))

    def on_face(self, point: Point) -> Point:
        """The point with its projected gradient, which is zero at active bounds."""
        if self.bounds is None:
            return point
        return point._replace(gradient=jnp.where(self.free(point), point.gradient, 0))

    def model_step(self, point: Point, curvature: Curvature) -> Array:
        """A step to a low point of the quadratic model, within any bounds."""
        if self.bounds is None:
            return -curvature.solve(self.free(point), point.gradient)
        return descend_in_box(curvature, point.gradient, *self.bounds.around(point.x))

    # The nonsmooth part.

    def prox(self, x: Array, step_size: Scalar) -> Array:
        """The proximal operator of g. If g is separable, `step_size` may be a vector."""
        term = self.term if self.domain is None else indicator(self.domain)
        if term is not None:
            if jnp.ndim(step_size):
                step_size = self.layout.unflatten(jnp.asarray(step_size))
            x = self.layout.flatten(term.prox(self.layout.unflatten(x), step_size))
        return x if self.bounds is None else self.bounds.clip(x)

    def term_value(self, x: Array) -> Array:
        if self.term is None:
            return jnp.zeros((), self.dtype)
        return jnp.asarray(self.term.value(self.layout.unflatten(x)), self.dtype)

    def confine(self, z: Array) -> Array:
        if self.domain is not None:
            return self.prox(z, 1.0)
        return z if self.bounds is None else self.bounds.clip(z)

    def displaced(self, z: Array, move: Array) -> Array:
        # A projection may shift every entry, and costs too much to make twice.
        return super().displaced(z, move) if self.domain is None else self.confine(z + move)

    @property
    def nonsmooth(self) -> Term | Set | None:
        return self.term if self.domain is None else self.domain

    def objective(self, point: Point) -> Array:
        return point.value if self.term is None else point.value + self.term_value(point.x)

    def residual(self, point: Point, step_size: Array) -> Array:
        x, gradient = point.x, point.gradient
        if self.kind == "smooth":
            return gradient
        if self.kind == "bound-constrained" and self.bounds is not None:
            # The same mapping, without the rounding error of forming x − t∇f.
            lower, upper = self.bounds
            return jnp.clip(gradient, (x - upper) / step_size, (x - lower) / step_size)
        return (x - self.prox(x - step_size * gradient, step_size)) / step_size

    # When to stop.

    def measure(self, point: PointLike, previous: Previous, tol: Scalar) -> Measure:
        if isinstance(point, Sampled):
            return Measure(point.value, jnp.maximum(point.diameter, point.distance), point.diameter)
        return super().measure(point, previous, tol)

    def verify(self, point: PointLike, measure: Measure, tol: Array, stalled: Array) -> Measure:
        if isinstance(point, Sampled):
            return measure
        return super().verify(point, measure, tol, stalled)

    def errors(self, z: Array, rows: Array, terms: Array) -> tuple[Array, Array]:
        if self.nonsmooth is None:
            if self.bounds is None:
                return jnp.abs(rows), terms
            return beside_bounds(rows, terms, z, *self.bounds), terms
        # Coordinates that a set or a term couples have one step size.
        pool = (lambda scales: scales) if self.nonsmooth.separable else max_norm
        # At zero, the step is so short that the mapping is the least subgradient.
        tiny = float(jnp.finfo(self.dtype).tiny) ** (1 / 3)
        sizes = jnp.maximum(pool(jnp.abs(z)), tiny)
        pooled = jnp.maximum(pool(terms), tiny * jnp.maximum(sizes, tiny))
        step_size = sizes / pooled
        if self.nonsmooth.separable:
            return jnp.abs(self.residual(Point(z, z[0], rows), step_size)), pooled
        correction = self._correction(z - step_size * rows, step_size)
        # Where the prox moves an entry, it adds the rounding of the largest.
        shared = _PROX_ROUNDINGS * self.eps / self.default_tol * pooled
        terms = jnp.maximum(terms, jnp.where(correction == 0, 0, shared))
        return jnp.abs(rows + correction / step_size), terms

    def _correction(self, target: Array, step_size: Array) -> Array:
        return target - self.prox(target, step_size)

    # Derivatives of the solution.

    @property
    def symmetric(self) -> bool:
        return self.kind == "smooth"

    def unknowns(self, point: PointLike, measure: Measure) -> tuple[Self, Array]:
        if self.kind == "smooth":
            return self, point.x
        step_size = self.natural_step(point, measure.memory)
        return self.with_step_size(point.x, measure.scales, step_size), point.x

    def with_step_size(self, x: Array, scales: Scales, shared: Array) -> Self:
        """With the t of the conditions: each entry's own, unless a set or a term couples them."""
        separable = self.nonsmooth is None or self.nonsmooth.separable
        return self.replace(step_size=scales.step_sizes(x, shared) if separable else shared)

    def prox_residual(self, x: Array, gradient: Array) -> Array:
        """x − prox(x − t·gradient, t), in a form whose rounding does not swamp a short step."""
        assert self.step_size is not None
        step = self.step_size * gradient
        return step + self._correction(x - step, self.step_size)

    def conditions(self, z: Array) -> Array:
        if self.nonsmooth is not None:
            return self.prox_residual(z, self.gradient(z))
        gradient = self.gradient(z)
        if self.bounds is None:
            return gradient
        assert self.step_size is not None
        target, (lower, upper) = z - self.step_size * gradient, self.bounds
        at_bound = (target <= lower) | (target >= upper)
        return jnp.where(at_bound, z - jnp.where(target <= lower, lower, upper), gradient)

    def envelope(self, z: Array) -> Callable[[Self], Array]:
        if self.kind == "smooth":
            return lambda moved: moved.value(z)
        assert self.step_size is not None
        target = z - self.step_size * self.gradient(z), self.step_size

        def total(moved: Self) -> Array:
            # x follows its active constraints; along them the objective is stationary.
            x = z + (moved.prox(*target) - self.prox(*target))
            return moved.value(x) + moved.term_value(x)

        return total

    def outputs(self, z: Array, point: Point, status: Array) -> Outputs:
        x = self.layout.unflatten(z)
        aux: PyTree = self.function(x)[1] if self.has_aux else None
        if self.bounds is None:
            return Outputs(x, aux)
        gradient = self.gradient(z) + jax.grad(self.term_value)(z)
        # As in the residual, a bound is active if a gradient step would cross it.
        target = lax.stop_gradient(z - self.step_size * gradient)
        lower = jnp.where((target <= self.bounds.lower) & (gradient > 0), gradient, 0)
        upper = jnp.where((target >= self.bounds.upper) & (gradient < 0), -gradient, 0)
        lower, upper = self.layout.unflatten(lower), self.layout.unflatten(upper)
        return Outputs(x, aux, Multipliers(lower=lower, upper=upper))


@functools.partial(jax.jit, inline=True)  # A solve evaluates in four places; this traces it once.
def _value_and_gradient(problem: Minimization, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(problem.value)(x)
