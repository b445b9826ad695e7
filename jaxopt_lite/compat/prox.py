"""The terms of `jl.prox` as functions `(x, hyperparams, scaling)`. A missing weight is one."""

from collections.abc import Callable

from jaxopt_lite import prox as terms
from jaxopt_lite import sets
from jaxopt_lite.compat.tree_util import broadcast_pytrees, tree_mul
from jaxopt_lite.core import PyTree, Scalar


def _or_one(weight: PyTree) -> PyTree:
    return 1.0 if weight is None else weight


def prox_none(x: PyTree, hyperparams: PyTree = None, scaling: Scalar = 1.0) -> PyTree:
    """For no term: x itself."""
    return x


def prox_lasso(x: PyTree, l1reg: PyTree = None, scaling: Scalar = 1.0) -> PyTree:
    """For Σ l1regᵢ·|xᵢ|."""
    return terms.l1(_or_one(l1reg)).prox(x, scaling)


def prox_non_negative_lasso(x: PyTree, l1reg: PyTree = None, scaling: Scalar = 1.0) -> PyTree:
    """For Σ l1regᵢ·xᵢ with x ≥ 0."""
    return terms.l1(_or_one(l1reg), nonnegative=True).prox(x, scaling)


def prox_elastic_net(x: PyTree, hyperparams: PyTree = None, scaling: Scalar = 1.0) -> PyTree:
    """For λ(‖x‖₁ + ½γ‖x‖²), where `hyperparams` is (λ, γ)."""
    weight, ratio = (1.0, 1.0) if hyperparams is None else broadcast_pytrees(*hyperparams)
    return terms.elastic_net(weight, tree_mul(weight, ratio)).prox(x, scaling)


def prox_group_lasso(x: PyTree, l2reg: Scalar | None = 1.0, scaling: Scalar = 1.0) -> PyTree:
    """For l2reg·‖x‖₂: all of x is one group."""
    return terms.l2(_or_one(l2reg)).prox(x, scaling)


def prox_ridge(x: PyTree, l2reg: PyTree = 1.0, scaling: Scalar = 1.0) -> PyTree:
    """For ½·l2reg·‖x‖²."""
    return terms.squared_l2(_or_one(l2reg)).prox(x, scaling)


def prox_non_negative_ridge(x: PyTree, l2reg: PyTree = 1.0, scaling: Scalar = 1.0) -> PyTree:
    """For ½·l2reg·‖x‖² with x ≥ 0."""
    return sets.nonnegative().project(prox_ridge(x, l2reg, scaling))


def make_prox_from_projection(projection: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The proximal operator of a set's indicator, on which `scaling` has no effect."""
    return lambda x, hyperparams=None, scaling=1.0: projection(x, hyperparams)
