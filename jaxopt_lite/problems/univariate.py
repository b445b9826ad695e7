"""Minimise a function of one real variable."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.layout import Layout
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.core.struct import PyTree, Scalar, static
from jaxopt_lite.engine.form import Form, Measure, Statement
from jaxopt_lite.engine.mixed import Mixed
from jaxopt_lite.engine.solution import Solution
from jaxopt_lite.problems.bounds import flat_bounds
from jaxopt_lite.problems.brackets import bracket_points
from jaxopt_lite.problems.minimization.form import Minimization
from jaxopt_lite.problems.objective import call_of, trace_objective

# Three distinct points, and room to choose a fourth, need this many roundings of x.
_NARROWEST = 16


class ScalarProblem(Statement):
    """A problem for `solve`, `init` and `update`. It takes the keywords of `minimize_scalar`."""

    _objective: Mixed
    bracket: Any
    bounds: Any
    has_aux: bool = static()

    def __init__(
        self,
        fun: Callable[..., Any],
        bracket: Any,
        args: Any = (),
        *,
        bounds: Any = None,
        has_aux: bool = False,
    ) -> None:
        self.__dict__.update(
            _objective=call_of(fun, args), bracket=bracket, bounds=bounds, has_aux=has_aux
        )

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[Form, Array]:
        start, points = bracket_points(self.bracket, x0, counts=(2, 3))
        function, layout = trace_objective(self._objective, start, self.has_aux), Layout.of(start)
        bounds = flat_bounds(self.bounds, start, layout)
        form = Univariate(layout, function, self.has_aux, bounds, ends=points[:: len(points) - 1])
        if x0 is None and len(points) == 2:
            return form, points[:1] / 2 + points[1:] / 2
        return form, layout.flatten(start)


class Enclosure(NamedTuple):
    """The best point, and the nearest on each side beyond which the search need not look."""

    x: Array  # a vector of one entry
    value: Array
    lower: Array  # −inf or inf until such a point is found
    upper: Array


class Univariate(Minimization):
    """Solved when a narrow interval encloses a local minimum. That needs no derivative."""

    ends: Any = None  # of the user's bracket

    @property
    def kind(self) -> str:
        return "one-variable"

    @property
    def default_method(self) -> str:
        return "brent"

    def valid(self) -> Array:
        return super().valid() & jnp.all(jnp.isfinite(self.ends))

    @property
    def span(self) -> Array:
        """The width of the user's bracket, or a width to suit it if it is one point."""
        width = self.ends[1] - self.ends[0]
        return jnp.where(width > 0, width, jnp.maximum(jnp.abs(self.ends[0]), 1))

    def unit(self, x: Array) -> Array:
        """What the width of an enclosure is measured in."""
        size = jnp.minimum(jnp.maximum(jnp.abs(x), 1), self.span)
        return jnp.maximum(size, jnp.abs(x) * (_NARROWEST * self.eps / self.default_tol))

    def measure(self, point: Enclosure, previous: Any, tol: Scalar) -> Measure:
        still, (x, value, lower, upper) = lax.stop_gradient((self, point))
        width, largest = upper - lower, jnp.finfo(self.dtype).max
        lost = jnp.isinf(width) & (jnp.abs(x[0]) > largest**0.5)
        status = first_status((lost, Status.UNBOUNDED))
        return Measure(point.value, width / still.unit(x[0]), jnp.minimum(width, largest), status)

    appeal = Form.appeal

    # Derivatives of the solution. Methods land on a bound exactly, so no step is needed to tell.

    def unknowns(self, point: Any, measure: Measure) -> tuple[Self, Array]:
        return self.replace(step_size=jnp.zeros((), self.dtype)), point.x

    def conditions(self, z: Array) -> Array:
        if self.bounds is None:
            return self.gradient(z)
        held = (z <= self.bounds.lower) | (z >= self.bounds.upper)
        return jnp.where(held, z - self.bounds.clip(z), self.gradient(z))
