"""Linear systems Ax = b, where A is a matrix or a function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxopt_lite.core import control
from jaxopt_lite.core.layout import Layout, as_floats
from jaxopt_lite.core.struct import PyTree, Scalar, static
from jaxopt_lite.engine.form import Form, Measure, Statement
from jaxopt_lite.engine.mixed import Mixed
from jaxopt_lite.engine.solution import Solution
from jaxopt_lite.linalg.jacobians import Map
from jaxopt_lite.linalg.products import divide, max_norm
from jaxopt_lite.problems.equations.form import Point, System
from jaxopt_lite.problems.equations.statement import check_maps_to_itself
from jaxopt_lite.problems.objective import call_of
from jaxopt_lite.problems.residuals import trace_residuals

# A backward-stable solve leaves a residual of a few roundings of |A||x|.
_ROUNDINGS = 4


class LinearProblem(Statement):
    """A problem for `solve`, `init` and `update`. It takes the keywords of `solve_linear`."""

    _operator: Mixed
    b: PyTree
    symmetric: bool = static()

    def __init__(self, A: Any, b: PyTree, args: Any = (), *, symmetric: bool = True) -> None:
        b = as_floats(b, "b")
        if not callable(A):
            A = as_floats(A, "A")
            leaves = jax.tree.leaves(b)
            rows = len(b) if isinstance(b, Array) and b.ndim else sum(leaf.size for leaf in leaves)
            if getattr(A, "shape", None) != (rows, rows):
                raise ValueError(
                    f"A has shape {getattr(A, 'shape', None)} but b has {rows} rows; A must be "
                    f"({rows}, {rows}) or a function. If it is not square, use least_squares."
                )
            if jnp.iscomplexobj(A):
                b = jax.tree.map(lambda leaf: leaf + 0j, b)
            A, args = _multiply, (A,)
        self.__dict__.update(_operator=call_of(A, args, "A"), b=b, symmetric=symmetric)

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[Form, Array]:
        layout = Layout.of(self.b)
        if x0 is not None and Layout.of(x0).shapes != layout.shapes:
            raise ValueError(f"x0 has shapes {Layout.of(x0).shapes}, but b has {layout.shapes}.")
        b = layout.flatten(self.b)
        # With b = 0 the relative residual can be met only by x = 0.
        guess = jnp.zeros_like(b) if x0 is None else jnp.where(b.any(), layout.flatten(x0), 0)
        like = self.b if x0 is None else layout.unflatten(guess)
        function, image = trace_residuals(self._operator, like, False, "A")
        check_maps_to_itself(layout, image, "A")
        return Linear(layout, function, layout, b=b, is_symmetric=self.symmetric), guess


def _multiply(x: PyTree, matrix: Array) -> PyTree:
    if isinstance(x, Array) and x.ndim:
        return jnp.tensordot(matrix, x, 1, precision="highest")
    vector, rebuild = ravel_pytree(x)
    return rebuild(jnp.matmul(matrix, vector, precision="highest").astype(vector.dtype))


class Linear(System):
    """optimality = ‖Ax − b‖∞ / ‖b‖∞, unless the rounding error of Ax needs a larger divisor."""

    b: Any = None
    is_symmetric: bool = static(default=True)

    @property
    def kind(self) -> str:
        return "symmetric linear" if self.is_symmetric else "nonsymmetric linear"

    @property
    def default_method(self) -> str:
        return "conjugate_gradient" if self.is_symmetric else super().default_method

    @property
    def symmetric(self) -> bool:
        return self.is_symmetric

    def product(self, v: Array) -> Array:
        return super().residual(v)

    def residual(self, x: Array) -> Array:
        return self.product(x) - self.b

    def jacobian_product(self, x: Array) -> Map:
        return self.product

    def _wave(self, frequency: float) -> Array:
        index = np.arange(1, self.size + 1)
        return jnp.sin(frequency * jnp.asarray(index**1.5 % (2 * np.pi), self.dtype))

    def valid(self) -> Array:
        if not self.is_symmetric:
            return jnp.bool(True)
        # A false claim of symmetry would spoil the derivatives without a sign.
        u, v = self._wave(1), self._wave(2)
        first, second = u * self.product(v), v * self.product(u)
        size = jnp.sum(jnp.abs(first) + jnp.abs(second)) / self.size**0.5
        return ~(jnp.abs(jnp.sum(first - second)) > 10 * self.eps**0.5 * size)

    def measure(self, point: Point, previous: tuple[Any, Measure] | None, tol: Scalar) -> Measure:
        still, at, tol = lax.stop_gradient((self, point, tol))
        scale = max_norm(still.b) if previous is None else previous[1].memory
        measure = still._relative(at, scale)
        # A method may update its residual by a recurrence, which drifts from the truth.
        measure = control.when(measure.optimality <= tol, lambda m: still.appeal(at, m), measure)
        return measure._replace(value=self._error(point))

    def _relative(self, point: Point, scale: Array) -> Measure:
        error = self._error(point)
        return Measure(error, divide(error, scale, error), error, None, scale)

    def appeal(self, point: Point, measure: Measure) -> Measure:
        size = max_norm(self.product(point.x * jnp.sign(self._wave(1))))
        rounding = _ROUNDINGS * self.eps * size
        # If rounding could hide a good part of b, x is no solution at all.
        rounding = jnp.minimum(rounding, self.eps**0.25 * max_norm(self.b))
        scale = jnp.maximum(max_norm(self.b), rounding / self.default_tol)
        return self._relative(self.evaluate(point.x), scale)
