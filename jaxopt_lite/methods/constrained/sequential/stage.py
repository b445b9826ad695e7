"""One minimisation in a sequence: its problem, and how it is getting on."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.struct import PyTree
from jaxopt_lite.engine.catalogue import choose
from jaxopt_lite.linalg.products import root
from jaxopt_lite.methods.constrained.sequential.units import Units, imbalance
from jaxopt_lite.problems.bounds import Bounds
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import Point, sizes, wave
from jaxopt_lite.problems.minimization.form import Minimization
from jaxopt_lite.tracing.closure import Closure

# Products that estimate the diagonal of a matrix. In fewer, two rows too often cancel.
_PROBES = 8


class Subproblem(NamedTuple):
    """A stage's problem as any method for `minimize` takes it, in the variable x / scale."""

    method: Any
    form: Minimization
    scale: Array

    @classmethod
    def of(
        cls,
        problem: Constrained,
        merit: Callable[[Array, Array], Array],
        inner: Any,
        x: Array,
        scale: Array,
    ) -> Self:
        """For minimising `merit(f, c)` by the method `inner`."""

        def function(tree: PyTree) -> Array:
            x = scale * problem.layout.flatten(tree)
            return merit(problem.value(x), problem.constraints(x))

        bounds = problem.bounds and Bounds(*(side / scale for side in problem.bounds))
        closure = Closure.trace(function, problem.layout.unflatten(x))
        form = Minimization(problem.layout, closure, bounds=bounds)
        return cls(choose(inner, form), form, scale)

    def value(self, x: Array) -> Array:
        return self.form.value(x / self.scale)

    def start(self, x: Array) -> Any:
        return self.method.start(self.form, x / self.scale)

    def position(self, inner: Any) -> Array:
        """The x of the inner method's state."""
        return self.scale * inner.point.x

    def residual(self, problem: Constrained, inner: Any) -> Array:
        return imbalance(problem, self.position(inner), inner.point.gradient / self.scale)


def equilibrate(problem: Constrained, x: Array, curvatures: Array, units: Units) -> Array:
    """Scales that even out the diagonal of the Hessian, to which ψ adds Jᵀ·diag(curvatures)·J.

    They are powers of two, so that scaling rounds nothing.
    """
    pullback = jax.vjp(problem.constraints, x)[1]

    def probe(turn: Array, total: Array) -> Array:
        return total + pullback(root(curvatures) * wave(curvatures, turn))[0] ** 2 / _PROBES

    diagonal = control.fori_loop(0, _PROBES, probe, jnp.zeros_like(x))
    excess = jax.lax.stop_gradient(diagonal * sizes(x) ** 2 / units.objective)
    halvings = jnp.log2(1 + jnp.where(jnp.isfinite(excess), excess, 0)) // 2
    return 1 / (1 << jnp.minimum(halvings, 30).astype(jnp.int32)).astype(x.dtype)


class Stage(NamedTuple):
    anchor: Array  # where the last stage ended
    leash: Array  # the scaled violation beyond which x has run away
    scale: Array  # of its variables
    first_residual: Array
    lowest_residual: Array
    lowest_value: Array
    trials: Array
    last_gain: Array  # the trial that last set a new low

    @classmethod
    def open(
        cls, problem: Constrained, subproblem: Subproblem, inner: Any, anchor: Array, leash: Array
    ) -> Self:
        residual, zero = subproblem.residual(problem, inner), jnp.int32(0)
        value = inner.point.value
        return cls(anchor, leash, subproblem.scale, residual, residual, value, zero, zero)

    def note(self, value: Array, residual: Array, eps: float) -> Self:
        """The stage after one more trial."""
        lower_value = value < self.lowest_value - 4 * eps * jnp.abs(self.lowest_value)
        lower_residual = residual < self.lowest_residual
        return self._replace(
            lowest_residual=jnp.where(lower_residual, residual, self.lowest_residual),
            lowest_value=jnp.where(lower_value, value, self.lowest_value),
            trials=self.trials + 1,
            last_gain=jnp.where(lower_value | lower_residual, self.trials + 1, self.last_gain),
        )


class Outcome(NamedTuple):
    """What a method knows when it judges a stage, or sets up the next."""

    point: Point
    units: Units
    residual: Array  # the `imbalance` of the stage's gradient
    first_residual: Array
    lowest_residual: Array  # before this trial
    stalled: Array  # the inner method can get no further
