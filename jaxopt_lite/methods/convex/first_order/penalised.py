"""Linear systems with the Hessian of a penalised program, P + diag(proximal) + CᵀWC."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Scalar
from jaxopt_lite.linalg import Function, Iterations, Kind, Map, Operator
from jaxopt_lite.linalg.equilibration import Scales
from jaxopt_lite.problems.convex.form import Program
from jaxopt_lite.problems.convex.scales import RuizScaling

# The diagonal grows by this many roundings for each √n, so that no pivot cancels to nothing.
_PADDING = 4
# Weights between eps to this power and its inverse leave a solve a quarter of its digits.
_RANGE_EXPONENT = 3 / 8


def least_weight(problem: Program) -> float:
    """About 10⁻⁶ in float64. Its inverse is the largest penalty."""
    return problem.eps**_RANGE_EXPONENT


def factorised(
    problem: Program, proximal: Array, weights: Array, weighted_rows: Operator | None = None
) -> Map:
    """By Cholesky. W is diag(`weights`), unless `weighted_rows` gives W times A and G."""
    rows = problem.rows
    weighted_rows = weighted_rows or rows.scaled(weights[: rows.shape[0]], None)
    matrix = problem.hessian().plus_product(rows, weighted_rows)
    padding = _PADDING * problem.size**0.5 * problem.eps * matrix.diagonal()
    matrix = matrix.shifted(proximal + padding + _on_bounds(problem, weights))
    return matrix.factorise(Kind.DEFINITE).solve


def iterative(
    problem: Program, scales: RuizScaling, proximal: Array, weights: Array, rtol: Scalar, limit: int
) -> Map:
    """By conjugate gradients, with an estimate of the diagonal as the preconditioner."""
    roots = jnp.sqrt(lax.stop_gradient(weights[: problem.rows.shape[0]]))
    diagonal = proximal + _on_bounds(problem, weights) + problem.rows.column_norms(roots) ** 2
    if problem.P is not None:
        diagonal += problem.P.row_norms(scales.columns) / scales.columns
    scale = lax.rsqrt(lax.stop_gradient(diagonal))

    def product(v: Array) -> Array:
        smooth = problem.hessian_product(v) + proximal * v
        return smooth + problem.transpose(weights * problem.apply(v))

    matrix = Function.square(product, problem.size)
    return matrix.factorise(Kind.DEFINITE, Scales(scale, scale), Iterations(rtol, limit)).solve


def _on_bounds(problem: Program, weights: Array) -> Array | int:
    return sum(part for part in problem.split(weights)[2:] if part.size)
