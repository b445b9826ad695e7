"""Solvers of (A + ridge·I)x = b, where `matvec(x)` is Ax and b is any pytree.

The iterative ones are JAX's, and take its keywords: `tol`, `atol`, `maxiter`, `M`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import bicgstab, cg, gmres

from jaxopt_lite.compat._types import Arg
from jaxopt_lite.compat.tree_util import tree_add_scalar_mul
from jaxopt_lite.core import PyTree, Scalar
from jaxopt_lite.linalg import materialise, require_fits

Matvec = Callable[[PyTree], PyTree]


def _shifted(matvec: Matvec, ridge: Scalar | None) -> Matvec:
    return matvec if ridge is None else lambda x: tree_add_scalar_mul(matvec(x), ridge, x)


def _dense(solve: Callable[..., Array], matvec: Matvec, b: PyTree, ridge: Scalar | None) -> PyTree:
    vector, restore = ravel_pytree(b)
    require_fits((vector.size,) * 2, vector.dtype, "A direct solver", "solve_cg or solve_gmres")
    product = _shifted(matvec, ridge)
    matrix = materialise(lambda v: ravel_pytree(product(restore(v)))[0], vector).T
    return restore(solve(matrix, vector))


def solve_lu(matvec: Matvec, b: PyTree, ridge: Scalar | None = None) -> PyTree:
    """Form the matrix, and solve by its LU factors."""
    return _dense(jnp.linalg.solve, matvec, b, ridge)


def solve_cholesky(matvec: Matvec, b: PyTree, ridge: Scalar | None = None) -> PyTree:
    """Form the matrix, which must be positive definite, and solve by its Cholesky factor."""
    return _dense(lambda A, v: jax.scipy.linalg.solve(A, v, assume_a="pos"), matvec, b, ridge)


def solve_qr(matvec: Matvec, b: PyTree, ridge: Scalar | None = None) -> PyTree:
    """Form the matrix, and solve by its QR factors."""

    def by_factors(matrix: Array, vector: Array) -> Array:
        Q, R = jnp.linalg.qr(matrix)
        return jax.scipy.linalg.solve_triangular(R, vector @ Q.conj())

    return _dense(by_factors, matvec, b, ridge)


def solve_inv(matvec: Matvec, b: PyTree, ridge: Scalar | None = None) -> PyTree:
    """Form the matrix, and multiply by its inverse."""
    return _dense(lambda A, v: jnp.linalg.inv(A) @ v, matvec, b, ridge)


def solve_cg(
    matvec: Matvec, b: PyTree, ridge: Scalar | None = None, init: PyTree = None, **keywords: Arg
) -> PyTree:
    """Conjugate gradients, for a positive definite A."""
    return cg(_shifted(matvec, ridge), b, init, **keywords)[0]


def solve_normal_cg(
    matvec: Matvec, b: PyTree, ridge: Scalar | None = None, init: PyTree = None, **keywords: Arg
) -> PyTree:
    """Conjugate gradients on (AᵀA + ridge·I)x = Aᵀb. If A is not square, `init` is needed."""
    pullback = jax.vjp(matvec, b if init is None else init)[1]
    return solve_cg(lambda x: pullback(matvec(x))[0], pullback(b)[0], ridge, init, **keywords)


def solve_gmres(
    matvec: Matvec,
    b: PyTree,
    ridge: Scalar | None = None,
    init: PyTree = None,
    tol: Scalar = 1e-5,
    **keywords: Arg,
) -> PyTree:
    """GMRES, for any square A."""
    return gmres(_shifted(matvec, ridge), b, init, tol=tol, **keywords)[0]


def solve_bicgstab(
    matvec: Matvec, b: PyTree, ridge: Scalar | None = None, init: PyTree = None, **keywords: Arg
) -> PyTree:
    """BiCGSTAB, for any square A."""
    return bicgstab(_shifted(matvec, ridge), b, init, **keywords)[0]
