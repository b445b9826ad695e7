"""The linear system behind a derivative: (∂F/∂z) dz = rhs, for optimality conditions F."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.engine import batching
from jaxopt_lite.engine.closure import Closure
from jaxopt_lite.engine.form import Form
from jaxopt_lite.linalg import dense, krylov
from jaxopt_lite.linalg.products import Map, matvec

# Up to this order, inverting a batch of matrices in one kernel beats factorising each by LAPACK.
_INVERTED_ORDER = 32


def solve(problem: Form, conditions: Map, z: Array, rhs: Array, usable: Array) -> Array:
    """Where it can, this uses reverse mode, which every function has."""
    if not z.size:
        return rhs

    def guard(operator: Map) -> Map:
        return lambda v: jnp.where(usable, operator(v), v)

    def transposed() -> Map:
        pullback = jax.vjp(conditions, z)[1]
        return guard(lambda v: pullback(v)[0])

    if z.size <= problem.dense_limit:
        return _solve_dense(lambda: dense.materialise(transposed(), z), rhs)
    transpose, symmetric = transposed(), problem.symmetric
    operator = transpose if symmetric else guard(jax.linearize(conditions, z)[1])
    return lax.custom_linear_solve(
        operator,
        rhs,
        lambda _, b: krylov.solve_operator(operator, transpose, b, symmetric=symmetric),
        lambda _, b: krylov.solve_operator(transpose, operator, b, symmetric=symmetric),
        symmetric=symmetric,
    )


def _solve_dense(materialise: Callable[[], Array], rhs: Array) -> Array:
    formula = Closure.trace(materialise)
    # The solves take the quick copy. The other is computed only for higher derivatives.
    matrix, operator = batching.call(formula), functools.partial(matvec, formula())
    if rhs.size > _INVERTED_ORDER:
        return lax.custom_linear_solve(
            operator,
            rhs,
            lambda _, b: dense.solve_square(matrix, b),
            lambda _, b: dense.solve_square(matrix.T, b),
        )
    inverse, singular = batching.call(Closure.trace(lambda: dense.invert(matrix)))

    def apply(matrix: Array, inverse: Array, b: Array) -> Array:
        x = matvec(inverse, b)
        # One refinement makes this as stable as substitution.
        x += matvec(inverse, b - matvec(matrix, x))
        return control.when(singular, lambda _: dense.solve_square(matrix, b), x)

    return lax.custom_linear_solve(
        operator,
        rhs,
        lambda _, b: apply(matrix, inverse, b),
        lambda _, b: apply(matrix.T, inverse.T, b),
    )
