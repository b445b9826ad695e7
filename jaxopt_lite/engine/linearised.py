"""The linear system behind a derivative: (∂F/∂z) dz = rhs, for optimality conditions F.

It is equilibrated, solved, refined and checked. Where that fails the solution is NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.backend import batching
from jaxopt_lite.core import control
from jaxopt_lite.engine.form import Form
from jaxopt_lite.linalg import Checked, Dense, Function, Map, equilibration, materialise
from jaxopt_lite.linalg.system import Result
from jaxopt_lite.tracing import Closure


class _Jacobian(NamedTuple):
    product: Map  # has derivatives, unlike the factorisation
    factorisation: Checked
    undetermined: Array  # the unknowns of `_undetermined`


def solve(problem: Form, conditions: Map, z: Array, rhs: Array, usable: Array) -> Array:
    """Where it can, this uses reverse mode, which every function has."""
    if not z.size:
        return rhs

    def guard(operator: Map) -> Map:
        return lambda v: jnp.where(usable, operator(v), v)

    def transposed(at: Array) -> Map:
        pullback = jax.vjp(conditions, at)[1]
        return guard(lambda v: pullback(v)[0])

    symmetric = z.size > problem.dense_limit and problem.symmetric
    if z.size <= problem.dense_limit:
        jacobian = _dense(transposed, z)
    else:
        operator = None if symmetric else guard(jax.linearize(conditions, z)[1])
        jacobian = _matrix_free(operator, transposed, z)

    # A zero stays zero, so a problem that a loss masks out cannot spoil a shared gradient.
    def forward(_: Map, b: Array) -> Array:
        x = jnp.where(jacobian.undetermined, jnp.nan, jacobian.factorisation.solve(b))
        return jnp.where(jnp.all(b == 0), 0, x)

    def backward(_: Map, b: Array) -> Array:
        x = jacobian.factorisation.T.solve(b)
        x = jnp.where(jnp.any(jacobian.undetermined & (b != 0)), jnp.nan, x)
        return jnp.where(jnp.all(b == 0), 0, x)

    return lax.custom_linear_solve(jacobian.product, rhs, forward, backward, symmetric=symmetric)


def _undetermined(transposed: Callable[[Array], Map], z: Array, zero_columns: Array) -> Array:
    """The unknowns whose column vanishes at z but not beside it, as that of x³ = a does at 0.

    They are not free, so a least-squares derivative of zero would be wrong.
    """

    def probe_nearby(_: Array) -> Array:
        eps, weights = jnp.finfo(z.dtype).eps, equilibration.probe(z)
        nearby = jnp.where(zero_columns, z + weights * (eps**0.5 * jnp.abs(z) + eps), z)
        return zero_columns & (jnp.abs(transposed(nearby)(weights)) > 0)

    return control.when(jnp.any(zero_columns), probe_nearby, zero_columns)


def _as_kernel(function: Callable[[], Result]) -> Result:
    return batching.call(Closure.trace(function))


def _dense(transposed: Callable[[Array], Map], z: Array) -> _Jacobian:
    formula = Closure.trace(lambda: materialise(transposed(z), z))

    def evaluate() -> tuple[Array, Array]:
        matrix = formula()
        return matrix, _undetermined(transposed, z, jnp.all(matrix == 0, axis=0))

    # The solves take this quick copy. The other is computed only for higher derivatives.
    matrix, undetermined = _as_kernel(evaluate)
    factorisation = Dense(matrix).factorise_checked(z, _as_kernel)
    return _Jacobian(Dense(formula()).matvec, factorisation, undetermined)


def _matrix_free(operator: Map | None, transposed: Callable[[Array], Map], z: Array) -> _Jacobian:
    """A symmetric system has no `operator` of its own."""
    transpose = Closure.trace(transposed(z), z)
    product = transpose if operator is None else Closure.trace(operator, z)
    matrix = Function(product, (z.size, z.size), transpose, symmetric=operator is None)
    matrix, like = lax.stop_gradient(matrix), lax.stop_gradient(z)
    factorisation = matrix.factorise_checked(like, _as_kernel)
    undetermined = Closure.trace(lambda: _undetermined(transposed, z, factorisation.zero_columns))
    return _Jacobian(product, factorisation, lax.stop_gradient(undetermined)())
