"""Equations as the user states them, and the systems that have bounds or a bracket."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.layout import Layout
from jaxopt_lite.core.struct import PyTree, static
from jaxopt_lite.engine.form import Form, Measure, Outputs, Statement
from jaxopt_lite.engine.mixed import Mixed
from jaxopt_lite.engine.solution import Multipliers, Solution
from jaxopt_lite.problems.bounds import Bounds, flat_bounds
from jaxopt_lite.problems.brackets import bracket_points
from jaxopt_lite.problems.equations.form import FixedPoint, System
from jaxopt_lite.problems.objective import call_of
from jaxopt_lite.problems.residuals import trace_residuals


class RootProblem(Statement):
    """A problem for `solve`, `init` and `update`. It takes the keywords of `root`."""

    _function: Mixed
    bracket: Any
    bounds: Any
    has_aux: bool = static()

    def __init__(
        self,
        fun: Callable[..., PyTree],
        args: Any = (),
        *,
        bracket: Any = None,
        bounds: Any = None,
        has_aux: bool = False,
    ) -> None:
        if bracket is not None and bounds is not None:
            raise ValueError("Give bracket or bounds, not both: a bracket already confines x.")
        self.__dict__.update(
            _function=call_of(fun, args), bracket=bracket, bounds=bounds, has_aux=has_aux
        )

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[Form, Array]:
        if self.bracket is not None:
            x0, ends = bracket_points(self.bracket, x0, counts=(2,))
        function, image = trace_residuals(self._function, x0, self.has_aux, "fun")
        layout = Layout.of(x0)
        if image.size != layout.size:
            raise ValueError(
                f"fun returns {image.size} real numbers but x has {layout.size}; root needs as "
                "many equations as unknowns. Otherwise use least_squares."
            )
        parts = layout, function, image, self.has_aux
        if self.bracket is not None:
            form: System = Bracketed(*parts, Bounds(ends[:1], ends[1:]))
        elif self.bounds is not None:
            form = Complementarity(*parts, flat_bounds(self.bounds, x0, layout))
        else:
            form = System(*parts)
        return form, layout.flatten(x0)


class FixedPointProblem(Statement):
    """A problem for `solve`, `init` and `update`. It takes the keywords of `fixed_point`."""

    _function: Mixed
    has_aux: bool = static()

    def __init__(
        self, fun: Callable[..., PyTree], args: Any = (), *, has_aux: bool = False
    ) -> None:
        self.__dict__.update(_function=call_of(fun, args), has_aux=has_aux)

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[Form, Array]:
        function, image = trace_residuals(self._function, x0, self.has_aux, "fun")
        layout = Layout.of(x0)
        check_maps_to_itself(layout, image, "fun")
        return FixedPoint(layout, function, layout, self.has_aux), layout.flatten(x0)


def check_maps_to_itself(layout: Layout, image: Layout, name: str) -> None:
    """Raise unless a function's result can take the place of its argument."""
    if (image.structure, image.shapes) != (layout.structure, layout.shapes):
        given, needed = (part.structure.unflatten(part.shapes) for part in (image, layout))
        raise ValueError(f"{name} returns shapes {given}, but must return those of x: {needed}.")
    if any(theirs > ours for theirs, ours in zip(image.sizes, layout.sizes, strict=True)):
        raise ValueError(f"{name} returns complex numbers but x is real; make the start complex.")


class _Confined(System):
    bounds: Any = None

    def valid(self) -> Array:
        return self.bounds.valid()

    def confine(self, x: Array) -> Array:
        return self.bounds.clip(x)


class Complementarity(_Confined):
    """Fᵢ = 0 between the bounds, Fᵢ ≥ 0 where xᵢ is at its lower one, and Fᵢ ≤ 0 at its upper."""

    scale: Array | None = None  # of the equations, set at the solution

    @property
    def kind(self) -> str:
        return "complementarity"

    @property
    def default_method(self) -> str:
        return "semismooth_newton"

    def violation(self, point: Any, scale: Array) -> Array:
        lower, upper = self.bounds
        return jnp.clip(super().violation(point, scale), point.x - upper, point.x - lower)

    def unknowns(self, point: Any, measure: Measure) -> tuple[Self, Array]:
        return self.replace(scale=measure.memory.scale), point.x

    def _active(self, z: Array, residual: Array) -> tuple[Array, Array]:
        scale = jnp.maximum(self.scale, jnp.finfo(self.dtype).tiny)  # type: ignore[arg-type]
        push = lax.stop_gradient(residual / scale)
        at_lower, at_upper = push >= z - self.bounds.lower, push <= z - self.bounds.upper
        return at_lower & jnp.isfinite(self.bounds.lower), at_upper & jnp.isfinite(
            self.bounds.upper
        )

    def conditions(self, z: Array) -> Array:
        residual = self.residual(z)
        at_lower, at_upper = self._active(z, residual)
        bound = jnp.where(at_lower, self.bounds.lower, self.bounds.upper)
        return jnp.where(at_lower | at_upper, z - bound, residual)

    def outputs(self, z: Array, point: Any, status: Array) -> Outputs:
        residual = self.residual(z)
        at_lower, at_upper = self._active(z, residual)
        forces = jnp.where(at_lower, residual, 0), jnp.where(at_upper, -residual, 0)
        lower, upper = map(self.layout.unflatten, forces)
        outputs = super().outputs(z, point, status)
        return outputs._replace(multipliers=Multipliers(lower=lower, upper=upper))


class SignChange(NamedTuple):
    """An interval over which F changes sign. Each field has one entry."""

    x: Array  # the end where |F| is less
    residual: Array
    other: Array
    other_residual: Array

    @classmethod
    def between(cls, *ends: Array) -> "SignChange":
        """From a, F(a), b, F(b)."""
        # An infinite F, as of log at 0, still has a sign.
        a, at_a, b, at_b = (
            jnp.clip(v, *(s * jnp.finfo(v.dtype).max for s in (-1, 1))) for v in ends
        )
        keep = jnp.isnan(at_a) | (jnp.abs(at_a) <= jnp.abs(at_b))
        return jax.tree.map(
            lambda u, v: jnp.where(keep, u, v), cls(a, at_a, b, at_b), cls(b, at_b, a, at_a)
        )


class Bracketed(_Confined):
    """One equation, whose sign differs at the two bounds."""

    @property
    def kind(self) -> str:
        return "bracketed root"

    @property
    def default_method(self) -> str:
        return "brent"

    def progress(self, point: SignChange, error: Array) -> Array:
        # |F| need not fall as the bracket narrows.
        return jnp.where(jnp.isnan(error), error, jnp.abs(point.other / 2 - point.x / 2)[0])
