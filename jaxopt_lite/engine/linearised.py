"""The linear system behind a derivative: (∂F/∂z) dz = rhs, for optimality conditions F.

It is equilibrated, solved, refined and checked. Where that fails the solution is NaN.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.backend import batching
from jaxopt_lite.core import control
from jaxopt_lite.engine.form import Form
from jaxopt_lite.linalg import equilibration, inverse, matrix_free
from jaxopt_lite.linalg.inverse import Inverse
from jaxopt_lite.linalg.products import Map, matvec
from jaxopt_lite.tracing.closure import Closure
from jaxopt_lite.tracing.jacobians import materialise

# Up to this order, inverting a batch of matrices in one kernel beats LAPACK.
_INVERTED_ORDER = 32
# Up to this order, a system that the Krylov methods leave unsolved is formed after all.
_RESCUED_ORDER = 4096


class _Solver(NamedTuple):
    operator: Map
    solve: Map
    solve_transposed: Map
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
        solver = _dense(transposed, z)
    else:
        operator = None if symmetric else guard(jax.linearize(conditions, z)[1])
        solver = _matrix_free(operator, transposed, z)

    # A zero stays zero, so a problem that a loss masks out cannot spoil a shared gradient.
    def forward(_: Map, b: Array) -> Array:
        x = jnp.where(solver.undetermined, jnp.nan, solver.solve(b))
        return jnp.where(jnp.all(b == 0), 0, x)

    def backward(_: Map, b: Array) -> Array:
        x = jnp.where(jnp.any(solver.undetermined & (b != 0)), jnp.nan, solver.solve_transposed(b))
        return jnp.where(jnp.all(b == 0), 0, x)

    return lax.custom_linear_solve(solver.operator, rhs, forward, backward, symmetric=symmetric)


def _undetermined(transposed: Callable[[Array], Map], z: Array, zero_columns: Array) -> Array:
    """The unknowns whose column vanishes at z but not beside it, as that of x³ = a does at 0.

    They are not free, so a least-squares derivative of zero would be wrong.
    """

    def look_beside(_: Array) -> Array:
        eps, weights = jnp.finfo(z.dtype).eps, equilibration.probe(z)
        beside = jnp.where(zero_columns, z + weights * (eps**0.5 * jnp.abs(z) + eps), z)
        return zero_columns & (jnp.abs(transposed(beside)(weights)) > 0)

    return control.when(jnp.any(zero_columns), look_beside, zero_columns)


def _dense(transposed: Callable[[Array], Map], z: Array) -> _Solver:
    formula = Closure.trace(lambda: materialise(transposed(z), z))

    def examine() -> tuple[Array, Array]:
        matrix = formula()
        return matrix, _undetermined(transposed, z, jnp.all(matrix == 0, axis=0))

    # The solves take this quick copy. The other is computed only for higher derivatives.
    matrix, undetermined = batching.call(Closure.trace(examine))
    if z.size > _INVERTED_ORDER:
        found = inverse.in_turn(inverse.invert)(matrix)
    else:
        found = batching.call(Closure.trace(lambda: inverse.invert_quickly(matrix)))
        found = control.when(~found.regular, functools.partial(_reconsider, matrix), found)
    forward, backward = (functools.partial(found.solve, matrix, transpose=t) for t in (False, True))
    return _Solver(functools.partial(matvec, formula()), forward, backward, undetermined)


@inverse.in_turn
def _reconsider(matrix: Array, found: Inverse) -> Inverse:
    return control.when(
        ~found.regular, lambda _: inverse.decompose(matrix, equilibration.by_means(matrix)), found
    )


def _matrix_free(operator: Map | None, transposed: Callable[[Array], Map], z: Array) -> _Solver:
    """A symmetric system has no `operator` of its own."""
    transpose = Closure.trace(transposed(z), z)
    product = transpose if operator is None else Closure.trace(operator, z)
    still, still_transpose, like = lax.stop_gradient((product, transpose, z))
    system = matrix_free.System(still, still_transpose, operator is None)
    scales, zero_columns = system.equilibrate(like)
    undetermined = Closure.trace(lambda: _undetermined(transposed, z, zero_columns))

    def solve(b: Array, backward: bool) -> Array:
        which = system.T if backward else system
        answer = matrix_free.solve(which, scales.T if backward else scales, b)

        def rescue(_: Array) -> Array:
            if z.size > _RESCUED_ORDER:
                return matrix_free.reconsider(which, b, answer)
            formed = inverse.in_turn(functools.partial(_solve_formed, backward=backward))
            return formed((still_transpose, like), jnp.where(answer.solved, 0, b))

        return control.when(~answer.solved, rescue, answer.x)

    forward, backward = (functools.partial(solve, backward=flag) for flag in (False, True))
    return _Solver(product, forward, backward, lax.stop_gradient(undetermined)())


def _solve_formed(system: tuple[Closure, Array], rhs: Array, backward: bool) -> Array:
    """Form the matrix from its transpose's products, unless every right-hand side is zero."""

    def solve_all(rhs: Array) -> Array:
        matrix = materialise(*system)
        solve = functools.partial(inverse.invert(matrix).solve, matrix, transpose=backward)
        return jnp.vectorize(solve, signature="(n)->(n)")(rhs)

    return control.when(jnp.any(rhs != 0), solve_all, rhs)
