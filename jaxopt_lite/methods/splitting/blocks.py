"""How ADMM minimises over one of its two variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Scalar
from jaxopt_lite.linalg import divide, materialise, matvec, vecmat
from jaxopt_lite.methods.minimization.composite.start import constant_hessian, origin
from jaxopt_lite.methods.minimization.composite.subproblem import Inner, Penalised, solve_inner
from jaxopt_lite.problems.splitting.form import Block, ScaledIdentity


class Pencil(NamedTuple):
    """A basis in which H and AᵀA are both diagonal, so one factorisation serves every penalty."""

    basis: Array
    curvatures: Array  # the diagonal of H
    gram: Array  # the diagonal of AᵀA
    balance: Array  # the penalty at which the two weigh the same

    def solve(self, penalty: Array, rhs: Array) -> Array:
        """(H + penalty·AᵀA)⁻¹ rhs."""
        weights = self.curvatures + penalty * self.gram
        return matvec(self.basis, vecmat(rhs, self.basis) / weights)


@jax.jit
def factorise(block: Block) -> Pencil | None:
    """The pencil of a block whose function is quadratic."""
    objective = block.objective
    hessian = constant_hessian(objective)
    if hessian is None:
        return None
    zero = origin(objective)
    gram = materialise(lambda v: block.adjoint(zero, block.operator(v)), zero)
    balance = divide(jnp.trace(hessian), jnp.trace(gram))
    balance = jnp.where(balance > 0, balance, 1)

    total, gram = lax.stop_gradient((hessian + balance * gram, balance * gram))
    scale = divide(1, jnp.sqrt(jnp.diagonal(total)), 1)
    # The shift lets a singular sum through. Steps are corrections, so it does not move the result.
    shift = 10 * objective.eps * objective.size**0.5
    identity = jnp.eye(objective.size, dtype=objective.dtype)
    factor = jnp.linalg.cholesky(total * scale[:, None] * scale[None, :] + shift * identity)
    whiten = jax.scipy.linalg.solve_triangular(factor, jnp.diag(scale), lower=True)
    with jax.default_matmul_precision("highest"):
        shares, rotation = jnp.linalg.eigh(whiten @ gram @ whiten.T)
        basis = whiten.T @ rotation
    shares = jnp.clip(shares, 0, 1)
    diagonal = shares / lax.stop_gradient(balance)
    return Pencil(basis, jnp.maximum(1 - shares, shift), diagonal, balance)


def minimise(
    block: Block,
    pencil: Pencil | None,
    target: Array,
    penalty: Array,
    last: Inner,
    inner: tuple[Scalar, int],
) -> Inner:
    """The x that minimises f(x) + ½·penalty·‖Ax − target‖², searched for from the `last` one."""
    objective, operator = block.objective, block.operator
    if isinstance(operator, ScaledIdentity) and not block.has_function:
        scale = jnp.asarray(operator.scale, target.dtype)
        return last._replace(x=objective.prox(target / scale, 1 / (penalty * scale**2)))
    subproblem = Penalised(**vars(objective), penalty=penalty, target=target, operator=operator)
    if pencil is None:
        found = solve_inner(subproblem, last.x, last.step_size, *inner)
        return found._replace(evaluations=last.evaluations + found.evaluations)
    correction = lax.custom_linear_solve(
        subproblem.hessian_product(last.x),
        subproblem.gradient(last.x),
        lambda _, rhs: pencil.solve(penalty, rhs),
        symmetric=True,
    )
    return last._replace(x=last.x - correction, evaluations=last.evaluations + 1)
