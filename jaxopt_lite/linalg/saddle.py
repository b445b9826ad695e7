"""Saddle-point systems [[H, Rᵀ], [R, −diag(d)]], with H positive definite and d positive."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg import small
from jaxopt_lite.linalg.products import matvec, vecmat

Solver = Callable[[Array, Array], tuple[Array, Array]]


def condensed(H: Array, R: Array, d: Array) -> Solver:
    """Eliminate every row, and factorise H + Rᵀdiag(d)⁻¹R. Fast, but it squares the condition."""
    weights = 1 / d
    factors = small.factorise(H + jnp.matmul(R.T * weights, R, precision="highest"))

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        x = factors.solve(top + vecmat(weights * bottom, R))
        return x, weights * (matvec(R, x) - bottom)

    return solve


def pivoted(H: Array, R: Array, d: Array, scale: Array) -> Solver:
    """Factorise the whole matrix by LU, with row and column i both multiplied by `scale[i]`."""
    matrix = jnp.block([[H, R.T], [R, -jnp.diag(d)]])
    factors = jax.scipy.linalg.lu_factor(scale[:, None] * matrix * scale)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        both = scale * jax.scipy.linalg.lu_solve(factors, scale * jnp.concatenate([top, bottom]))
        return both[: len(H)], both[len(H) :]

    return solve
