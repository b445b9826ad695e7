"""From JAXopt's quadratic programs on pytrees to ours on vectors."""

from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

import jaxopt_lite as jl
from jaxopt_lite.compat._types import Bounds, Function
from jaxopt_lite.compat.tree_util import tree_dot
from jaxopt_lite.core import Layout, PyTree
from jaxopt_lite.linalg import materialise

# Up to this many variables, a matrix and its factors cost less than conjugate gradients.
_DENSE_VARIABLES = 500


class Rows(NamedTuple):
    """The constraints `map(x) = rhs`, or ≤."""

    map: Partial
    rhs: PyTree


class FlatProgram(NamedTuple):
    """A program on vectors, with the layouts of x and of each kind of multiplier."""

    statement: jl.QuadraticProgram
    x: Layout
    multipliers: tuple[Layout | None, ...]

    def convert(self, how: Function, x: PyTree, y: jl.Multipliers) -> tuple[PyTree, jl.Multipliers]:
        """Apply `Layout.flatten` or `Layout.unflatten` to x and its multipliers y."""
        pairs = zip(self.multipliers, y, strict=False)
        parts = (None if layout is None or v is None else how(layout, v) for layout, v in pairs)
        return how(self.x, x), jl.Multipliers(*parts)


def linear_map(matvec: Function | None, parameters: PyTree) -> Partial:
    """x ↦ `matvec(parameters, x)`; by default each block of x is multiplied by its own matrix."""
    return Partial(matvec or tree_dot, parameters)


def flat_program(
    Q: Partial, c: PyTree, eq: Rows | None = None, ineq: Rows | None = None, bounds: Bounds = None
) -> FlatProgram:
    layout = Layout.of(c)
    q = layout.flatten(c)

    def matrix(linear: Partial, image: Layout) -> Array | Function:
        if linear.func is tree_dot and isinstance(c, Array) and c.ndim == 1:
            return linear.args[0]

        def product(v: Array) -> Array:
            return image.flatten(linear(layout.unflatten(v)))

        return materialise(product, q).T if q.size <= _DENSE_VARIABLES else product

    def flat_rows(rows: Rows | None) -> tuple[Array | Function | None, Array | None, Layout | None]:
        if rows is None:
            return None, None, None
        image = Layout.of(rows.rhs)
        return matrix(rows.map, image), image.flatten(rows.rhs), image

    (A, b, eq_layout), (G, h, ineq_layout) = flat_rows(eq), flat_rows(ineq)
    lb, ub = (None, None) if bounds is None else map(layout.flatten, bounds)
    program = jl.QuadraticProgram(matrix(Q, layout), q, G, h, A, b, lb, ub)
    return FlatProgram(program, layout, (eq_layout, ineq_layout, layout, layout))
