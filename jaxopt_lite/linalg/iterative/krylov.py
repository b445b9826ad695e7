"""Linear systems known only through products with vectors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, control
from jaxopt_lite.linalg.dense.ldl import substitute_back
from jaxopt_lite.linalg.products import Map, diagonal, divide, dot, matvec, norm, vecmat


class CGState(NamedTuple):
    x: Array
    residual: Array  # b − Ax
    direction: Array
    rho: Array  # rᵀM⁻¹r, with M the preconditioner
    steps: Array
    indefinite: Array  # `direction` has no positive curvature, so x did not move along it


def cg_start(x: Array, residual: Array, precondition: Map | None = None) -> CGState:
    direction = precondition(residual) if precondition else residual
    return CGState(x, residual, direction, dot(residual, direction), jnp.int32(0), jnp.bool(False))


def cg_step(operator: Map, state: CGState, precondition: Map | None = None) -> CGState:
    """One step of preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""
    product = operator(state.direction)
    curvature = dot(state.direction, product)
    positive = curvature > 0
    step_size = jnp.where(positive, divide(state.rho, curvature), 0)
    residual = state.residual - jnp.where(positive, step_size * product, 0)
    scaled = precondition(residual) if precondition else residual
    rho = dot(residual, scaled)
    direction = scaled + divide(rho, state.rho) * state.direction
    return CGState(
        state.x + step_size * state.direction,
        residual,
        jnp.where(positive, direction, state.direction),
        rho,
        state.steps + 1,
        ~positive,
    )


def cg(
    operator: Map, rhs: Array, rtol: Scalar, limit: int, precondition: Map | None = None
) -> CGState:
    """Run conjugate gradients from zero, to a relative residual or to negative curvature."""
    target = rtol * norm(rhs)
    return control.while_loop(
        lambda s: (norm(s.residual) > target) & (s.steps < limit) & ~s.indefinite,
        lambda s: cg_step(operator, s, precondition),
        cg_start(jnp.zeros_like(rhs), rhs, precondition),
        bound=limit,
    )


class _Arnoldi(NamedTuple):
    basis: Array  # orthonormal rows that span the Krylov space
    triangle: Array  # R in the QR factorisation of the Hessenberg matrix
    rotation: Array  # Qᵀ; its first column is the rotated right-hand side
    size: Array
    dependent: Array  # the last product added nothing: the operator is singular here


def _gmres_cycle(operator: Map, rhs: Array, rtol: Scalar, size: int) -> Array:
    """The least residual in a Krylov space of at most `size` (Saad and Schultz, 1986)."""
    length, eps = norm(rhs), jnp.finfo(rhs.dtype).eps
    index = jnp.arange(size + 1)

    def extend(s: _Arnoldi) -> _Arnoldi:
        k = s.size
        vector = operator(s.basis[k])
        column = jnp.zeros(size + 1, rhs.dtype)
        for _ in range(2):  # One pass of Gram-Schmidt loses orthogonality; two do not.
            overlap = matvec(s.basis, vector)
            vector, column = vector - vecmat(overlap, s.basis), column + overlap
        below = norm(vector)
        column = matvec(s.rotation, column)
        pivot = norm(jnp.stack([column[k], below]))
        dependent = ~(pivot > 10 * eps * norm(column))
        cos, sin = divide(column[k], pivot, 1), divide(below, pivot)
        upper, lower = s.rotation[k], s.rotation[k + 1]
        rotation = s.rotation.at[k].set(cos * upper + sin * lower)
        rotation = rotation.at[k + 1].set(cos * lower - sin * upper)
        column = jnp.where(index == k, pivot, column)
        return _Arnoldi(
            s.basis.at[k + 1].set(divide(vector, below)),
            jnp.where((index == k) & ~dependent, column[:, None], s.triangle),
            jnp.where(dependent, s.rotation, rotation),
            jnp.where(dependent, k, k + 1),
            dependent,
        )

    identity = jnp.eye(size + 1, dtype=rhs.dtype)
    basis = jnp.where(index[:, None] == 0, divide(rhs, length), 0)
    end = control.while_loop(
        lambda s: (jnp.abs(s.rotation[s.size, 0]) > rtol) & (s.size < size) & ~s.dependent,
        extend,
        _Arnoldi(basis, identity, identity, jnp.int32(0), jnp.bool(False)),
        bound=size,
    )
    rotated = jnp.where(index < end.size, length * end.rotation[:, 0], 0)
    pivots = diagonal(end.triangle)
    weights = substitute_back(jnp.triu(end.triangle / pivots[:, None], 1).T, rotated / pivots)
    return vecmat(weights, end.basis)


def gmres(operator: Map, rhs: Array, rtol: Scalar, cycles: int, restart: int) -> Array:
    """Restarted GMRES from zero. It stops early once a cycle gains almost nothing."""
    target = rtol * norm(rhs)

    def cycle(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, residual, _, count = carry
        length = norm(residual)
        x = x + _gmres_cycle(operator, residual, target / length, min(restart, rhs.size))
        return x, rhs - operator(x), length, count + 1

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        length = norm(carry[1])
        return (length > target) & (length < 0.99 * carry[2]) & (carry[3] < cycles)

    start = (jnp.zeros_like(rhs), rhs, jnp.full((), jnp.inf, rhs.dtype), jnp.int32(0))
    return control.while_loop(unfinished, cycle, start, bound=cycles)[0]
