"""Norms that couple coordinates."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.core import PyTree, Scalar, broadcast_like, inexact, is_concrete, static
from jaxopt_lite.linalg import root
from jaxopt_lite.linalg.spectral import nuclear_norm, shrink_singular_values
from jaxopt_lite.prox.base import Norm
from jaxopt_lite.sets.arithmetic import magnitude, nonzero, norm, square
from jaxopt_lite.sets.balls import onto_l1_ball
from jaxopt_lite.sets.vectors import coordinatewise, flatten, scalar_like, sum_entries


def _shrinkage(length: Array, threshold: Array) -> Array:
    """The factor that shortens a vector by `threshold`, stopping at zero."""
    vanishes = (length <= threshold) & (threshold > 0)
    return jnp.where(vanishes, 0, 1 - threshold / jnp.where(vanishes, 1, nonzero(length)))


class l2(Norm):
    """The norm weight·‖x‖₂ (not squared) over all entries of x, real or complex.

    Its prox at step t is x·max(1 − t·weight/‖x‖₂, 0).

    Attributes:
        weight: A scalar.

    Examples:
        >>> print(jl.prox.l2(2.5).prox(jnp.array([3.0, 4.0]), 1.0))
        [1.5 2. ]
    """

    def value(self, x: PyTree) -> Array:
        flat, _ = flatten(x)
        return scalar_like(self.weight, flat, "weight") * norm(flat)

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        flat, restore = flatten(x)
        return restore(flat * _shrinkage(norm(flat), self._threshold(step, flat)))


class linf(Norm):
    """The norm weight·maxᵢ|xᵢ| over all entries of x, real or complex.

    Its prox at step t is x less its projection onto the l1 ball of radius t·weight.

    Attributes:
        weight: A scalar.

    Examples:
        >>> print(jl.prox.linf(2.0).prox(jnp.array([3.0, -2.0, 1.0]), 1.0))
        [ 1.5 -1.5  1. ]
    """

    def value(self, x: PyTree) -> Array:
        flat, _ = flatten(x)
        return scalar_like(self.weight, flat, "weight") * jnp.max(magnitude(flat))

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        flat, restore = flatten(x)
        return restore(flat - onto_l1_ball(flat, self._threshold(step, flat)))


class group_lasso(Norm):
    """The penalty Σ weight_g·‖x_g‖₂ over disjoint groups g, for real or complex x.

    Attributes:
        weight: A scalar, or one weight for each group.
        groups: The group of each entry of x, flattened, as known integers from 0.
        axis: Without `groups`, each vector along this axis of each leaf is a group: by default
            each row. `None` makes each leaf a group.

    Examples:
        >>> term = jl.prox.group_lasso(2.5, groups=[0, 0, 1])
        >>> print(term.prox(jnp.array([3.0, 4.0, 1.0]), 1.0))
        [1.5 2.  0. ]

    References:
        Yuan and Lin, "Model selection and estimation in regression with grouped variables", 2006.
    """

    groups: Sequence[int] | None = static(default=None)
    axis: int | tuple[int, ...] | None = static(default=-1)

    def __post_init__(self) -> None:
        if self.groups is not None:
            labels = np.ravel(self.groups) if is_concrete(self.groups) else None
            if labels is None or labels.dtype.kind not in "iu" or np.any(labels < 0):
                raise ValueError(
                    "group_lasso: groups must be integers ≥ 0 that are known when tracing, such "
                    f"as a list or a NumPy array, but got {self.groups!r}."
                )
            object.__setattr__(self, "groups", tuple(labels.tolist()))
        super().__post_init__()

    def _group_norms(self, x: PyTree) -> PyTree:
        if self.groups is None:
            axis = self.axis
            return coordinatewise(
                lambda v: norm(v) if axis is None or not v.ndim else norm(v, axis).squeeze(axis), x
            )
        flat, _ = flatten(x)
        if len(self.groups) != flat.size:
            raise ValueError(
                f"group_lasso: groups has {len(self.groups)} entries but x has {flat.size}; "
                "give one label for each entry."
            )
        return root(jax.ops.segment_sum(square(flat), np.array(self.groups), max(self.groups) + 1))

    def value(self, x: PyTree) -> Array:
        return sum_entries(coordinatewise(jnp.multiply, self._group_norms(x), weight=self.weight))

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        def shrinkage(length: Array, weight: Array) -> Array:
            return _shrinkage(length, scalar_like(step, length, "step") * weight)

        def scale(leaf: Array, factor: Array) -> Array:
            whole = self.axis is None or not jnp.ndim(leaf)
            return leaf * (factor if whole else jnp.expand_dims(factor, self.axis or 0))

        factors = coordinatewise(shrinkage, self._group_norms(x), weight=self.weight)
        if self.groups is None:
            return jax.tree.map(scale, x, factors)
        flat, restore = flatten(x)
        return restore(flat * factors[np.array(self.groups)])


class nuclear(Norm):
    """The nuclear norm, weight·Σ singular values, on the last two axes of each leaf of x.

    Its prox at step t is U·max(Σ − t·weight, 0)·Vᴴ, where x = UΣVᴴ.

    Attributes:
        weight: A scalar, or one weight for each matrix.

    Examples:
        >>> print(jl.prox.nuclear(1.0).prox(jnp.ones((2, 2)), 1.0).round(2))
        [[0.5 0.5]
         [0.5 0.5]]

    References:
        Cai, Candès and Shen, "A singular value thresholding algorithm for matrix completion", 2010.
    """

    def _weights(self, x: PyTree) -> PyTree:
        """One weight for each matrix."""

        def stack(leaf: Array) -> Array:
            if leaf.ndim < 2:
                raise ValueError(
                    f"nuclear needs matrices but x holds shape {leaf.shape}; "
                    "use jl.prox.parts to penalise only the matrices in x."
                )
            return leaf[..., 0, 0]

        return broadcast_like(self.weight, coordinatewise(stack, x), "weight")

    def value(self, x: PyTree) -> Array:
        size = jnp.vectorize(nuclear_norm, signature="(m,n)->()")
        return sum_entries(jax.tree.map(lambda v, w: w * size(inexact(v)), x, self._weights(x)))

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        shrink = jnp.vectorize(shrink_singular_values, signature="(m,n),()->(m,n)")
        return jax.tree.map(
            lambda v, w: shrink(inexact(v), scalar_like(step, w, "step") * w), x, self._weights(x)
        )
