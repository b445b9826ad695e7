"""Linear systems with the Hessian of a penalised program, P + diag(proximal) + CᵀWC."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.struct import Scalar
from jaxopt_lite.linalg import krylov, small
from jaxopt_lite.linalg.operators import Dense
from jaxopt_lite.linalg.products import matmul
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.convex.scales import Scales

Solver = Callable[[Array], Array]

# The diagonal grows by this many roundings for each √n, so that no pivot cancels to nothing.
_PADDING = 4
# Weights between eps to this power and its inverse leave a solve a quarter of its digits.
_RANGE_EXPONENT = 3 / 8


def least_weight(problem: Program) -> float:
    """About 10⁻⁶ in float64. Its inverse is the largest penalty."""
    return problem.eps**_RANGE_EXPONENT


def factorised(
    problem: Program, proximal: Array, weights: Array, weighted_rows: Array | None = None
) -> Solver:
    """By Cholesky. W is diag(`weights`), unless `weighted_rows` gives W times A and G."""
    assert isinstance(problem.rows, Dense)
    rows = problem.rows.array
    if weighted_rows is None:
        weighted_rows = weights[: len(rows), None] * rows
    matrix = problem.hessian() + matmul(rows.T, weighted_rows)
    identity = jnp.eye(problem.size, dtype=problem.dtype)
    padding = _PADDING * problem.size**0.5 * problem.eps * jnp.sum(matrix * identity, axis=1)
    diagonal = proximal + padding + _on_bounds(problem, weights)
    return small.factorise(matrix + identity * diagonal).solve


def iterative(
    problem: Program, scales: Scales, proximal: Array, weights: Array, rtol: Scalar, limit: int
) -> Solver:
    """By conjugate gradients, with an estimate of the diagonal as the preconditioner."""
    roots = jnp.sqrt(lax.stop_gradient(weights[: problem.rows.shape[0]]))
    diagonal = proximal + _on_bounds(problem, weights) + problem.rows.column_norms(roots) ** 2
    if problem.P is not None:
        diagonal += problem.P.row_norms(scales.columns) / scales.columns
    scale = lax.rsqrt(lax.stop_gradient(diagonal))

    def product(v: Array) -> Array:
        v = scale * v
        penalised = problem.transpose(weights * problem.apply(v))
        return scale * (problem.curve(v) + proximal * v + penalised)

    return lambda rhs: scale * krylov.cg(product, scale * rhs, rtol, limit).x


def _on_bounds(problem: Program, weights: Array) -> Array | int:
    return sum(part for part in problem.split(weights)[2:] if part.size)
