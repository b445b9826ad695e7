"""Functions of eigenvalues and singular values, differentiable where those repeat.

Eigenvectors have no derivative at a repeated eigenvalue, but these functions do. So each
decomposition is held constant, and derivatives come from an equation that the result satisfies;
the decomposition only serves to solve it. This holds to any order.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import defaults
from jaxopt_lite.linalg.products import matmul, or_one

# Singular values below eps to this power, relative to the largest, are rounding noise.
_NOISE_EXPONENT = 0.75


def hermitian_part(matrix: Array) -> Array:
    return (matrix + matrix.conj().mT) / 2


def _compose(vectors: Array, values: Array) -> Array:
    return matmul(vectors * values, vectors.conj().T)


def _solve_lyapunov(matrix: Array, right: Array, vectors: Array, values: Array) -> Array:
    """Solve M·X + X·M = right, given the eigenvectors and eigenvalues (≥ 0) of M."""
    sums = values[:, None] + values
    singular = sums <= jnp.finfo(values.dtype).eps * jnp.max(values)
    inverse = jnp.where(singular, 0, 1 / jnp.where(singular, 1, sums))

    def solve(_: object, b: Array) -> Array:
        return matmul(vectors, inverse * matmul(vectors.conj().T, b, vectors), vectors.conj().T)

    return lax.custom_linear_solve(
        lambda x: matmul(matrix, x) + matmul(x, matrix),
        right,
        solve,
        lambda _, b: solve(_, b.conj()).conj(),
    )


@jax.custom_jvp
def _positive_projector(matrix: Array, vectors: Array, values: Array) -> Array:
    """The projector onto the eigenvectors of `matrix` whose eigenvalues are positive."""
    return _compose(vectors, (values > 0).astype(values.dtype))


@_positive_projector.defjvp
@defaults()
def _positive_projector_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (matrix, vectors, values), change = primals, tangents[0]
    projector = _positive_projector(*primals)
    # From S² = I and SA = AS for the sign matrix S.
    sign = 2 * projector - jnp.eye(len(values), dtype=matrix.dtype)
    right = (change - matmul(sign, change, sign)) / 2
    return projector, _solve_lyapunov(matmul(sign, matrix), right, vectors, jnp.abs(values))


@jax.custom_jvp
def _inverse_root(matrix: Array, vectors: Array, values: Array) -> Array:
    return _compose(vectors, lax.rsqrt(values))


@_inverse_root.defjvp
@defaults()
def _inverse_root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, vectors, values = primals
    root = _inverse_root(*primals)
    inverse = matmul(root, root)
    right = -matmul(inverse, tangents[0], inverse)
    return root, _solve_lyapunov(root, right, vectors, lax.rsqrt(values))


@jax.jit
def positive_semidefinite_part(matrix: Array) -> Array:
    """The nearest positive semidefinite matrix to a square one, in the Frobenius norm."""
    matrix = hermitian_part(matrix)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    projector = _positive_projector(matrix, vectors, values)
    return hermitian_part(matmul(projector, matrix, projector))


def _above(matrix: Array, threshold: Array | float) -> tuple[Array, Array]:
    """V·Vᴴ and U·Vᴴ over the singular triples of a tall matrix that exceed `threshold`."""
    _, values, rows = jnp.linalg.svd(lax.stop_gradient(matrix), full_matrices=False)
    vectors = rows.conj().T
    # Both results are unchanged by scaling, which keeps the squares in range.
    unit = or_one(values[0])
    matrix, values = matrix / unit, values / unit
    noise = float(jnp.finfo(values.dtype).eps) ** _NOISE_EXPONENT
    cut = jnp.clip(lax.stop_gradient(threshold) / unit, noise, 2) ** 2
    gram, identity = matmul(matrix.conj().T, matrix), jnp.eye(len(values), dtype=matrix.dtype)
    projector = _positive_projector(gram - cut * identity, vectors, values**2 - cut)
    # Ones stand in for the dropped singular values, so that the inverse exists.
    padded = matmul(projector, gram, projector) + identity - projector
    root = _inverse_root(padded, vectors, jnp.where(values**2 > cut, values**2, 1))
    return projector, matmul(matrix, projector, root)


@jax.jit
def shrink_singular_values(matrix: Array, threshold: Array) -> Array:
    """U·max(Σ − threshold, 0)·Vᴴ."""
    if matrix.shape[0] < matrix.shape[1]:
        return shrink_singular_values(matrix.T, threshold).T
    projector, polar = _above(matrix, threshold)
    return jnp.where(threshold > 0, matmul(matrix, projector), matrix) - threshold * polar


@jax.custom_jvp
def nuclear_norm(matrix: Array) -> Array:
    """The sum of the singular values, differentiated among matrices of the same rank."""
    return jnp.sum(jnp.linalg.svd(matrix, compute_uv=False))


@nuclear_norm.defjvp
@defaults()
def _nuclear_norm_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (matrix,), (change,) = primals, tangents
    if matrix.shape[0] < matrix.shape[1]:
        matrix, change = matrix.T, change.T
    return nuclear_norm(matrix), jnp.sum(_above(matrix, 0.0)[1].conj() * change).real
