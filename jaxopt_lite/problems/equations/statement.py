"""Roots, fixed points and linear systems as the user states them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxopt_lite.core import Layout, PyTree, UserValue, as_floats, static
from jaxopt_lite.engine import Solution, Statement
from jaxopt_lite.linalg import matmul
from jaxopt_lite.problems.bounds import Bounds, flat_bounds
from jaxopt_lite.problems.brackets import bracket_points
from jaxopt_lite.problems.equations.bracketed import Bracketed
from jaxopt_lite.problems.equations.complementarity import Complementarity
from jaxopt_lite.problems.equations.form import FixedPoint, System
from jaxopt_lite.problems.equations.linear import Linear
from jaxopt_lite.problems.functions import call_of, trace_residuals
from jaxopt_lite.tracing import Mixed


class RootProblem(Statement):
    """A problem for `solve`, `init` and `update`. It takes the keywords of `root`."""

    _function: Mixed
    bracket: UserValue
    bounds: UserValue
    has_aux: bool = static()

    def __init__(
        self,
        fun: Callable[..., PyTree],
        args: UserValue = (),
        *,
        bracket: UserValue = None,
        bounds: UserValue = None,
        has_aux: bool = False,
    ) -> None:
        if bracket is not None and bounds is not None:
            raise ValueError("Give bracket or bounds, not both: a bracket already confines x.")
        self.__dict__.update(
            _function=call_of(fun, args), bracket=bracket, bounds=bounds, has_aux=has_aux
        )

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[System, Array]:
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
        elif (bounds := flat_bounds(self.bounds, x0, layout)) is not None:
            form = Complementarity(*parts, bounds)
        else:
            form = System(*parts)
        return form, layout.flatten(x0)


class FixedPointProblem(Statement):
    """A problem for `solve`, `init` and `update`. It takes the keywords of `fixed_point`."""

    _function: Mixed
    has_aux: bool = static()

    def __init__(
        self, fun: Callable[..., PyTree], args: UserValue = (), *, has_aux: bool = False
    ) -> None:
        self.__dict__.update(_function=call_of(fun, args), has_aux=has_aux)

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[System, Array]:
        function, image = trace_residuals(self._function, x0, self.has_aux, "fun")
        layout = Layout.of(x0)
        _require_maps_to_itself(layout, image, "fun")
        return FixedPoint(layout, function, layout, self.has_aux), layout.flatten(x0)


class LinearProblem(Statement):
    """A problem for `solve`, `init` and `update`. It takes the keywords of `solve_linear`."""

    _operator: Mixed
    b: PyTree
    symmetric: bool = static()

    def __init__(
        self, A: UserValue, b: PyTree, args: UserValue = (), *, symmetric: bool = True
    ) -> None:
        b = as_floats(b, "b")
        if hasattr(A, "todense"):
            raise TypeError("A is sparse; pass the function lambda x: A @ x, with A a JAX BCOO.")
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

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[System, Array]:
        layout = Layout.of(self.b)
        if x0 is not None and Layout.of(x0).shapes != layout.shapes:
            raise ValueError(f"x0 has shapes {Layout.of(x0).shapes}, but b has {layout.shapes}.")
        b = layout.flatten(self.b)
        # With b = 0 the relative residual can be met only by x = 0.
        guess = jnp.zeros_like(b) if x0 is None else jnp.where(b.any(), layout.flatten(x0), 0)
        like = self.b if x0 is None else layout.unflatten(guess)
        function, image = trace_residuals(self._operator, like, False, "A")
        _require_maps_to_itself(layout, image, "A")
        return Linear(layout, function, layout, False, b, self.symmetric), guess


def _multiply(x: PyTree, matrix: Array) -> PyTree:
    if isinstance(x, Array) and x.ndim:
        return jnp.tensordot(matrix, x, 1, precision="highest")
    vector, rebuild = ravel_pytree(x)
    return rebuild(matmul(matrix, vector).astype(vector.dtype))


def _require_maps_to_itself(layout: Layout, image: Layout, name: str) -> None:
    """Raise unless a function's result can take the place of its argument."""
    if (image.structure, image.shapes) != (layout.structure, layout.shapes):
        given, needed = (part.structure.unflatten(part.shapes) for part in (image, layout))
        raise ValueError(f"{name} returns shapes {given}, but must return those of x: {needed}.")
    if any(theirs > ours for theirs, ours in zip(image.sizes, layout.sizes, strict=True)):
        raise ValueError(f"{name} returns complex numbers but x is real; make the start complex.")
