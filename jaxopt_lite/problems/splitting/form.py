"""Minimise f(x) + g(z) subject to Ax + Bz = c: the optimality conditions."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Layout, Scalar, Struct, static
from jaxopt_lite.engine import Measure, Multipliers, Outputs
from jaxopt_lite.linalg import divide, dot, max_norm
from jaxopt_lite.problems.minimization.form import Minimization
from jaxopt_lite.problems.scales import Probed, Scales
from jaxopt_lite.tracing import Closure

# A probe moves the start by this share of its size, to find how steep the objective is near it.
_PROBE = 1e-3
# Where Ax, Bz and c have all stayed near zero, their scale is eps to this power.
_LEAST_SIZE_EXPONENT = 0.25


class ScaledIdentity(Struct):
    """A multiple of the identity."""

    scale: Scalar

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(self.scale, x.dtype) * x


class LinearMap(Struct):
    """A user's linear function, on flat vectors."""

    function: Closure
    source: Layout = static()
    target: Layout = static()

    def __call__(self, x: Array) -> Array:
        return self.target.flatten(self.function(self.source.unflatten(x)), x.dtype)


class Block(Struct):
    """f with A, or g with B."""

    objective: Minimization
    operator: ScaledIdentity | LinearMap
    has_function: bool = static()  # if not, the objective is only a term or a set

    def adjoint(self, x: Array, multiplier: Array) -> Array:
        """Aᵀν."""
        return jax.vjp(self.operator, x)[1](multiplier)[0]

    def gradient(self, x: Array, multiplier: Array) -> Array:
        """Of the smooth part of the Lagrangian."""
        return self.objective.gradient(x) + self.adjoint(x, multiplier)

    def slope(self, x: Array, gradient: Array) -> Array:
        """The size of the objective's own slopes, which a set does not have."""
        mean_slope = divide(jnp.abs(self.objective.term_value(x)), jnp.sum(jnp.abs(x)))
        return jnp.nan_to_num(jnp.maximum(max_norm(gradient), mean_slope), posinf=0)

    def slope_near(self, x: Array, gradient: Array) -> Array:
        signs = jnp.sign(jnp.sin(2.0 * jnp.arange(1, x.size + 1))).astype(x.dtype)
        probe = self.objective.confine(x + _PROBE * jnp.maximum(jnp.abs(x), 1) * signs)
        return self.slope(probe, (self.objective.gradient(probe) - gradient) / _PROBE)


class SplitPoint(NamedTuple):
    x: Array
    z: Array
    multiplier: Array


class SplitMemory(NamedTuple):
    size: Array  # the largest that Ax, Bz or c has been
    slope: Array  # the largest that a slope of f or g has been
    step_sizes: tuple[Array, Array]  # of the two gradient mappings
    primal_residual: Array
    dual_residual: Array
    verified: Array  # the optimality that the last verification found


class Split(Probed):
    """Solved where Ax + Bz = c, −Aᵀν ∈ ∂f(x) and −Bᵀν ∈ ∂g(z).

    The first test bounds the three residuals, each relative to the largest term in it. Where those
    vanish, it is relative to the largest they have been, or to 1 if that is less. The second, in
    `scales`, bounds each entry by its own terms.
    """

    blocks: tuple[Block, Block]
    constant: Array
    image: Layout = static()  # of Ax
    residuals: tuple[Array, Array] | None = None  # primal and dual, set at the solution

    kind = "split"
    default_method = "admm"

    @property
    def dense_limit(self) -> int:
        # The conditions form a saddle, on which Krylov solvers are slow.
        return 2048

    def valid(self) -> Array:
        return self.blocks[0].objective.valid() & self.blocks[1].objective.valid()

    def violation(self, x: Array, z: Array) -> Array:
        return self.blocks[0].operator(x) + self.blocks[1].operator(z) - self.constant

    def measure(
        self, point: SplitPoint, previous: tuple[SplitPoint, Measure] | None, tol: Scalar
    ) -> Measure:
        pairs = list(zip(self.blocks, point[:2], strict=True))
        points = [block.objective.evaluate(x) for block, x in pairs]
        value = sum(b.objective.objective(p) for b, p in zip(self.blocks, points, strict=True))
        # The test is no part of what `diff="unrolled"` differentiates.
        pairs, points, multiplier, constant = lax.stop_gradient(
            (pairs, points, point.multiplier, self.constant)
        )
        evaluated = [(block, p.x, p.gradient) for (block, _), p in zip(pairs, points, strict=True)]
        if previous is None:
            peak = jnp.asarray(self.eps**_LEAST_SIZE_EXPONENT, self.dtype)
            slope = jnp.maximum(*(Block.slope_near(*row) for row in evaluated))
        else:
            peak, slope = previous[1].memory[:2]
        slope = jnp.maximum(slope, jnp.maximum(*(Block.slope(*row) for row in evaluated)))

        first, second = (block.operator(x) for block, x in pairs)
        size = max_norm(jnp.stack([first, second, constant]))
        peak, violation = jnp.maximum(peak, size), first + second - constant
        primal = max_norm(violation)
        optimality = primal / jnp.maximum(size, jnp.minimum(peak, 1))

        least_scale = jnp.where(slope > 0, jnp.minimum(slope, 1), 1)
        dual, checksum, step_sizes = jnp.zeros_like(primal), jnp.sum(violation), []
        gradients = []
        for (block, x), at in zip(pairs, points, strict=True):
            coupling = block.adjoint(x, multiplier)
            dual_scale = jnp.maximum(max_norm(jnp.stack([at.gradient, coupling])), least_scale)
            step_sizes.append(jnp.maximum(max_norm(x), jnp.minimum(peak, 1)) / dual_scale)
            at = at._replace(gradient=at.gradient + coupling)
            gradients.append(at.gradient)
            residual = max_norm(block.objective.residual(at, step_sizes[-1]))
            dual, checksum = jnp.maximum(dual, residual), checksum + jnp.sum(at.gradient)
            optimality = jnp.maximum(optimality, residual / dual_scale)
        # A maximum, on some backends, hides NaN.
        optimality = jnp.where(jnp.isnan(checksum), jnp.nan, optimality)

        unknowns = lax.stop_gradient(jnp.concatenate(point))
        if previous is None:
            rows = jnp.concatenate([*gradients, violation])
            scales, verified = Scales.at_start(unknowns, rows), jnp.zeros_like(primal)
        else:
            scales, verified = previous[1].scales.after_step(unknowns), previous[1].memory.verified
        memory = SplitMemory(peak, slope, (step_sizes[0], step_sizes[1]), primal, dual, verified)
        # A verification that failed puts off the next.
        shown = jnp.maximum(optimality, jnp.where(scales.updates < scales.expiry, verified, 0))
        return Measure(jnp.asarray(value), shown, optimality, None, memory, scales)

    def verify(self, point: SplitPoint, measure: Measure, tol: Array, stalled: Array) -> Measure:
        z = jnp.concatenate(point)
        verified = self.examine(z, self.rows(z), measure.scales, tol, stalled, stalled)
        return measure._replace(
            optimality=jnp.maximum(measure.residual, verified.optimality),
            memory=measure.memory._replace(verified=jnp.minimum(verified.optimality, 1)),
            scales=verified.scales,
        )

    # The conditions as `Probed` sees them, on x, z and ν in one vector.

    @property
    def _places(self) -> tuple[slice, slice, slice]:
        end = self.size + self.blocks[1].objective.size
        return slice(self.size), slice(self.size, end), slice(end, None)

    def _each_block(self, *vectors: Array) -> list[tuple[Block, list[Array]]]:
        pairs = zip(self.blocks, self._places, strict=False)
        return [(block, [vector[place] for vector in vectors]) for block, place in pairs]

    def rows(self, z: Array) -> Array:
        first, second, multiplier = (z[place] for place in self._places)
        gradients = [block.gradient(x, multiplier) for block, (x,) in self._each_block(z)]
        return jnp.concatenate([*gradients, self.violation(first, second)])

    def confine(self, z: Array) -> Array:
        parts = [block.objective.confine(x) for block, (x,) in self._each_block(z)]
        return jnp.concatenate([*parts, z[self._places[2]]])

    def displaced(self, z: Array, move: Array) -> Array:
        parts = [block.objective.displaced(*own) for block, own in self._each_block(z, move)]
        return jnp.concatenate([*parts, (z + move)[self._places[2]]])

    def errors(self, z: Array, rows: Array, terms: Array) -> tuple[Array, Array]:
        parts = [block.objective.errors(*own) for block, own in self._each_block(z, rows, terms)]
        parts.append((jnp.abs(rows[self._places[2]]), terms[self._places[2]]))
        errors, terms = map(jnp.concatenate, zip(*parts, strict=True))
        return errors, terms

    # Derivatives of the solution.

    def unknowns(self, point: SplitPoint, measure: Measure) -> tuple[Self, SplitPoint]:
        memory, scales = measure.memory, measure.scales
        parts = zip(self.blocks, point, self._places, memory.step_sizes, strict=False)
        blocks = tuple(
            block.replace(objective=block.objective.with_step_size(x, scales.part(place), shared))
            for block, x, place, shared in parts
        )
        residuals = memory.primal_residual, memory.dual_residual
        return self.replace(blocks=blocks, residuals=residuals), point

    def conditions(self, z: SplitPoint) -> SplitPoint:
        first, second = (
            block.objective.prox_residual(x, block.gradient(x, z.multiplier))
            for block, x in zip(self.blocks, z[:2], strict=True)
        )
        return SplitPoint(first, second, self.violation(z.x, z.z))

    def envelope(self, z: SplitPoint) -> Callable[[Self], Array]:
        def lagrangian(moved: Self) -> Array:
            total, followed = jnp.zeros((), self.dtype), []
            for block, new, x in zip(self.blocks, moved.blocks, z[:2], strict=True):
                # Each variable follows its own active constraints; along them this is stationary.
                step_size = block.objective.step_size
                assert step_size is not None
                target = x - step_size * block.gradient(x, z.multiplier), step_size
                x = x + (new.objective.prox(*target) - block.objective.prox(*target))
                total += new.objective.value(x) + new.objective.term_value(x)
                followed.append(x)
            return total + dot(z.multiplier, moved.violation(*followed))

        return lagrangian

    def outputs(self, z: SplitPoint, point: SplitPoint, status: Array) -> Outputs:
        assert self.residuals is not None
        details = {
            "z": self.blocks[1].objective.layout.unflatten(z.z),
            "primal_residual": self.residuals[0],
            "dual_residual": self.residuals[1],
        }
        multipliers = Multipliers(eq=self.image.unflatten(z.multiplier))
        return Outputs(self.layout.unflatten(z.x), None, multipliers, details)
