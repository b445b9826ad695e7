"""The sets of `jl.sets` as functions `(x, hyperparams)`. A missing size is one.

`make_solver`, `use_semi_dual` and `use_approx_max_nz` are accepted and have no effect: these
projections are exact.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite import sets
from jaxopt_lite.api.minimization import minimize
from jaxopt_lite.compat._types import Arg
from jaxopt_lite.compat.prox import _or_one
from jaxopt_lite.core import PyTree, Scalar, require


def projection_non_negative(x: PyTree, hyperparams: PyTree = None) -> PyTree:
    """Onto x ≥ 0."""
    return sets.nonnegative().project(x)


def projection_box(x: PyTree, hyperparams: PyTree) -> PyTree:
    """Onto lower ≤ x ≤ upper, for `(lower, upper)`."""
    return sets.box(*hyperparams).project(x)


def projection_hypercube(x: PyTree, unit: Scalar | None = 1.0) -> PyTree:
    """Onto 0 ≤ x ≤ unit."""
    return sets.box(0.0, _or_one(unit)).project(x)


def projection_simplex(x: PyTree, value: Scalar | None = 1.0) -> PyTree:
    """Onto x ≥ 0 with Σx = value."""
    return sets.simplex(_or_one(value)).project(x)


def projection_sparse_simplex(
    x: Array, max_nz: int, use_approx_max_nz: bool = False, value: Scalar | None = 1.0
) -> Array:
    """Onto the points of the simplex with at most `max_nz` entries that are not zero."""
    largest, indices = jax.lax.top_k(x, max_nz)
    kept = projection_simplex(largest, value)
    return jnp.zeros(x.shape, kept.dtype).at[indices].set(kept)


def projection_l1_sphere(x: Array, value: Scalar | None = 1.0) -> Array:
    """Onto ‖x‖₁ = value."""
    return jnp.where(x < 0, -1, 1) * projection_simplex(jnp.abs(x), value)


def projection_l1_ball(x: PyTree, max_value: Scalar | None = 1.0) -> PyTree:
    """Onto ‖x‖₁ ≤ max_value."""
    return sets.l1_ball(_or_one(max_value)).project(x)


def projection_l2_sphere(x: PyTree, value: Scalar | None = 1.0) -> PyTree:
    """Onto ‖x‖₂ = value."""
    return sets.sphere(_or_one(value)).project(x)


def projection_l2_ball(x: PyTree, max_value: Scalar | None = 1.0) -> PyTree:
    """Onto ‖x‖₂ ≤ max_value."""
    return sets.l2_ball(_or_one(max_value)).project(x)


def projection_linf_ball(x: PyTree, max_value: Scalar | None = 1.0) -> PyTree:
    """Onto ‖x‖∞ ≤ max_value."""
    return sets.linf_ball(_or_one(max_value)).project(x)


def projection_hyperplane(x: PyTree, hyperparams: PyTree) -> PyTree:
    """Onto aᵀx = b, for `(a, b)`."""
    return sets.hyperplane(*hyperparams).project(x)


def projection_halfspace(x: PyTree, hyperparams: PyTree) -> PyTree:
    """Onto aᵀx ≤ b, for `(a, b)`."""
    return sets.halfspace(*hyperparams).project(x)


def projection_affine_set(x: Array, hyperparams: PyTree) -> Array:
    """Onto Ax = b, for `(A, b)`."""
    return sets.affine(*hyperparams).project(x)


def projection_polyhedron(x: Array, hyperparams: PyTree, check_feasible: bool = True) -> Array:
    """Onto Ax = b and Gx ≤ h, for `(A, b, G, h)`. Under `jit`, an empty set gives NaN."""
    A, b, G, h = hyperparams
    nearest = sets.polyhedron(G, h, A, b).project(x)
    if check_feasible:
        require(~jnp.isnan(nearest), "No point meets Ax = b and Gx ≤ h, or the data holds NaN.")
    return nearest


def projection_box_section(x: Array, hyperparams: PyTree, check_feasible: bool = False) -> Array:
    """Onto lower ≤ x ≤ upper with wᵀx = c, for `(lower, upper, w, c)`."""
    return sets.box_section(*hyperparams).project(x)


def projection_transport(
    sim_matrix: Array, marginals: PyTree, make_solver: Arg = None, use_semi_dual: bool = True
) -> Array:
    """Onto the matrices x ≥ 0 whose row sums and column sums are `marginals`."""
    return sets.transport(*marginals).project(sim_matrix)


def projection_birkhoff(
    sim_matrix: Array, make_solver: Arg = None, use_semi_dual: bool = True
) -> Array:
    """Onto the doubly stochastic matrices."""
    return sets.birkhoff().project(sim_matrix)


def kl_projection_transport(
    sim_matrix: Array, marginals: PyTree, make_solver: Arg = None, use_semi_dual: bool = True
) -> Array:
    """Scale the rows and columns of exp(sim_matrix) until their sums are `marginals`."""
    rows, columns = marginals
    start = jnp.zeros(len(sim_matrix), jnp.result_type(sim_matrix, 0.0))
    potentials = minimize(_semi_dual, start, (sim_matrix, rows, columns)).x
    return columns * jax.nn.softmax(sim_matrix + potentials[:, None], axis=0)


def _semi_dual(potentials: Array, logits: Array, rows: Array, columns: Array) -> Array:
    """Its gradient is the error in the row sums, once the column sums are right."""
    normalisers = jax.nn.logsumexp(logits + potentials[:, None], axis=0)
    # A common shift changes nothing, so the last term picks one.
    return columns @ normalisers - rows @ potentials + jnp.mean(potentials) ** 2


def kl_projection_birkhoff(
    sim_matrix: Array, make_solver: Arg = None, use_semi_dual: bool = True
) -> Array:
    """Scale the rows and columns of exp(sim_matrix) until each sums to one."""
    ones = jnp.ones_like(sim_matrix[0])
    return kl_projection_transport(sim_matrix, (ones, ones))
