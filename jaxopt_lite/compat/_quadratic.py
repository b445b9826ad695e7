"""From JAXopt's quadratic programs on pytrees to ours on vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

import jaxopt_lite as jl
from jaxopt_lite.compat._protocol import floats
from jaxopt_lite.compat.tree_util import tree_dot, tree_zeros_like
from jaxopt_lite.core.layout import Layout
from jaxopt_lite.core.struct import PyTree
from jaxopt_lite.tracing.jacobians import materialise

# Up to this many variables, a matrix and its factors cost less than conjugate gradients.
_DENSE_VARIABLES = 500


class Rows(NamedTuple):
    """The constraints `map(x) = limits`, or ≤."""

    map: Partial
    limits: PyTree


class Trees(NamedTuple):
    """The layouts of x and of each kind of multiplier."""

    x: Layout
    multipliers: tuple[Layout | None, ...]

    def flatten(self, x: PyTree, multipliers: jl.Multipliers) -> tuple[Array, jl.Multipliers]:
        return self._convert(Layout.flatten, x, multipliers)

    def unflatten(self, x: Array, multipliers: jl.Multipliers) -> tuple[PyTree, jl.Multipliers]:
        return self._convert(Layout.unflatten, x, multipliers)

    def _convert(self, how: Any, x: Any, multipliers: Any) -> tuple[Any, jl.Multipliers]:
        pairs = zip(self.multipliers, multipliers, strict=False)
        parts = (None if layout is None or y is None else how(layout, y) for layout, y in pairs)
        return how(self.x, x), jl.Multipliers(*parts)


def linear_map(matvec: Callable[..., PyTree] | None, parameters: PyTree) -> Partial:
    """x ↦ `matvec(parameters, x)`; by default each block of x is multiplied by its own matrix."""
    return Partial(matvec or tree_dot, parameters)


def quadratic_parts(matvec: Any, fun: Any, params_obj: Any, x: PyTree) -> tuple[Partial, PyTree]:
    """x ↦ Qx and c. Only `fun` needs an `x`, for its shapes."""
    if fun is None:
        if not isinstance(params_obj, tuple | list) or len(params_obj) != 2:
            raise ValueError(f"params_obj is {params_obj!r}; it must be the pair (Q, c).")
        return linear_map(matvec, params_obj[0]), floats(params_obj[1])
    if x is None:
        raise ValueError("With fun, the shape of x is unknown; give a start, as in init_params.")

    def product(parameters: Any, v: PyTree) -> PyTree:
        return jax.jvp(lambda x: jax.grad(fun)(x, parameters), (tree_zeros_like(v),), (v,))[1]

    return Partial(product, params_obj), jax.grad(fun)(tree_zeros_like(x), params_obj)


def flat_program(
    Q: Partial, c: PyTree, eq: Rows | None = None, ineq: Rows | None = None, bounds: Any = None
) -> tuple[jl.QuadraticProgram, Trees]:
    layout = Layout.of(c)
    q = layout.flatten(c)

    def matrix(linear: Partial, image: Layout) -> Any:
        if linear.func is tree_dot and isinstance(c, Array) and c.ndim == 1:
            return linear.args[0]

        def product(v: Array) -> Array:
            return image.flatten(linear(layout.unflatten(v)))

        return materialise(product, q).T if q.size <= _DENSE_VARIABLES else product

    def flat_rows(rows: Rows | None) -> tuple[Any, Array | None, Layout | None]:
        if rows is None:
            return None, None, None
        image = Layout.of(rows.limits)
        return matrix(rows.map, image), image.flatten(rows.limits), image

    (A, b, eq_layout), (G, h, ineq_layout) = flat_rows(eq), flat_rows(ineq)
    lb, ub = (None, None) if bounds is None else map(layout.flatten, bounds)
    program = jl.QuadraticProgram(matrix(Q, layout), q, G, h, A, b, lb, ub)
    return program, Trees(layout, (eq_layout, ineq_layout, layout, layout))
