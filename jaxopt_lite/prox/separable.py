"""Terms that are sums over coordinates. Every parameter may differ by coordinate."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import PyTree, everywhere, static
from jaxopt_lite.linalg import root
from jaxopt_lite.prox.base import Term
from jaxopt_lite.sets.arithmetic import (
    magnitude,
    nonzero,
    phase,
    positive_part,
    soft_threshold,
    square,
)
from jaxopt_lite.sets.base import Boolean, Requirements, at_least_zero, finite
from jaxopt_lite.sets.vectors import coordinatewise, require_real, sum_entries


class _Separable(Term):
    """Subclasses give formulas for one coordinate, which take their array fields in order."""

    _value: ClassVar[Callable[..., Array]]
    _prox: ClassVar[Callable[..., Array]]
    _conjugate: ClassVar[Callable[..., Array]]

    separable = True

    def _parameters(self) -> dict[str, PyTree]:
        fields = dataclasses.fields(self)
        return {f.name: getattr(self, f.name) for f in fields if not f.metadata.get("static")}

    def requirements(self) -> Requirements:
        return at_least_zero(**self._parameters())

    def value(self, x: PyTree) -> Array:
        return sum_entries(coordinatewise(self._value, x, **self._parameters()))

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        return coordinatewise(self._prox, x, step=step, **self._parameters())

    def _conjugate_value(self, y: PyTree) -> Array:
        return sum_entries(coordinatewise(self._conjugate, y, **self._parameters()))


def _conjugate_square(size: Array, weight: Array) -> Array:
    """The conjugate of ½·weight·|x|², at a point whose squared size is given."""
    return jnp.where(weight == 0, 0, size / (2 * nonzero(weight)))


class l1(_Separable):
    """The Lasso penalty Σ weightᵢ·|xᵢ|, for real or complex x.

    Its prox at step t is the soft threshold sign(xᵢ)·max(|xᵢ| − t·weightᵢ, 0).

    Attributes:
        weight: A scalar, an array or a pytree prefix of x. A zero leaves its entry unpenalised.
        nonnegative: Also require x ≥ 0.

    Examples:
        >>> print(jl.prox.l1(0.5).prox(jnp.array([2.0, 0.25, -1.0]), 1.0))
        [ 1.5  0.  -0.5]

    References:
        Tibshirani, "Regression shrinkage and selection via the lasso", 1996.
    """

    weight: PyTree = 1.0
    nonnegative: bool = static(default=False)

    def _intersects(self, lower: PyTree, upper: PyTree) -> Boolean:
        return everywhere(lambda high: high >= 0, upper if self.nonnegative else None)

    def _value(self, x: Array, weight: Array) -> Array:
        return weight * magnitude(x)

    def _prox(self, x: Array, step: Array, weight: Array) -> Array:
        if self.nonnegative:
            require_real(x, self)
            return positive_part(x - step * weight)
        return soft_threshold(x, step * weight)

    def _conjugate(self, y: Array, weight: Array) -> Array:
        return jnp.zeros_like(weight)


class squared_l2(_Separable):
    """The ridge penalty ½·Σ weightᵢ·|xᵢ|², for real or complex x.

    Its prox at step t is xᵢ/(1 + t·weightᵢ).

    Attributes:
        weight: A scalar, an array or a pytree prefix of x.

    Examples:
        >>> print(jl.prox.squared_l2(3.0).prox(jnp.array([2.0, 4.0]), 1.0))
        [0.5 1. ]

    References:
        Hoerl and Kennard, "Ridge regression: biased estimation for nonorthogonal problems", 1970.
    """

    weight: PyTree = 1.0

    def _value(self, x: Array, weight: Array) -> Array:
        return weight * square(x) / 2

    def _prox(self, x: Array, step: Array, weight: Array) -> Array:
        return x / (1 + step * weight)

    def _conjugate(self, y: Array, weight: Array) -> Array:
        return _conjugate_square(square(y), weight)


class elastic_net(_Separable):
    """The penalty Σ l1_weightᵢ·|xᵢ| + ½·l2_weightᵢ·|xᵢ|², for real or complex x.

    It is the sum of `l1` and `squared_l2`, and its weights are given as theirs are.

    Examples:
        >>> print(jl.prox.elastic_net(1.0, 1.0).prox(jnp.array([4.0, 0.5]), 1.0))
        [1.5 0. ]

    References:
        Zou and Hastie, "Regularization and variable selection via the elastic net", 2005.
    """

    l1_weight: PyTree = 1.0
    l2_weight: PyTree = 1.0

    def _value(self, x: Array, l1_weight: Array, l2_weight: Array) -> Array:
        return l1_weight * magnitude(x) + l2_weight * square(x) / 2

    def _prox(self, x: Array, step: Array, l1_weight: Array, l2_weight: Array) -> Array:
        return soft_threshold(x, step * l1_weight) / (1 + step * l2_weight)

    def _conjugate(self, y: Array, l1_weight: Array, l2_weight: Array) -> Array:
        return _conjugate_square(square(soft_threshold(y, l1_weight)), l2_weight)


class hinge(_Separable):
    """The hinge loss Σ weightᵢ·max(0, margin − labelsᵢ·xᵢ).

    Attributes:
        weight: A scalar, an array or a pytree prefix of x.
        labels: Likewise; usually ±1, but any real numbers will do.
        margin: Likewise.

    Examples:
        >>> print(jl.prox.hinge().prox(jnp.array([-1.0, 0.75, 2.0]), 0.5))
        [-0.5  1.   2. ]

    References:
        Cortes and Vapnik, "Support-vector networks", 1995.
    """

    weight: PyTree = 1.0
    labels: PyTree = 1.0
    margin: PyTree = 1.0

    def requirements(self) -> Requirements:
        return at_least_zero(weight=self.weight) | finite(labels=self.labels, margin=self.margin)

    def _value(self, x: Array, weight: Array, labels: Array, margin: Array) -> Array:
        return weight * positive_part(margin - labels * x)

    def _prox(self, x: Array, step: Array, weight: Array, labels: Array, margin: Array) -> Array:
        require_real(x, self)
        violation, shift = margin - labels * x, step * weight * labels
        at_margin = jnp.where(violation <= 0, x, margin / nonzero(labels))
        return jnp.where(violation >= shift * labels, x + shift, at_margin)

    def _conjugate(self, y: Array, weight: Array, labels: Array, margin: Array) -> Array:
        return jnp.where(labels == 0, -weight * positive_part(margin), y * margin / nonzero(labels))


class huber(_Separable):
    """The Huber penalty Σ weightᵢ·h(xᵢ), for real or complex x.

    h(x) is ½|x|² where |x| ≤ delta, and delta·(|x| − ½·delta) beyond.

    Attributes:
        weight: A scalar, an array or a pytree prefix of x.
        delta: Likewise.

    Examples:
        >>> print(jl.prox.huber().prox(jnp.array([1.0, 5.0]), 1.0))
        [0.5 4. ]

    References:
        Huber, "Robust estimation of a location parameter", 1964.
    """

    weight: PyTree = 1.0
    delta: PyTree = 1.0

    def _value(self, x: Array, weight: Array, delta: Array) -> Array:
        size = magnitude(x)
        return weight * jnp.where(size < delta, square(x) / 2, delta * (size - delta / 2))

    def _prox(self, x: Array, step: Array, weight: Array, delta: Array) -> Array:
        t = step * weight
        return jnp.where(jnp.abs(x) < delta * (1 + t), x / (1 + t), x - t * delta * phase(x))

    def _conjugate(self, y: Array, weight: Array, delta: Array) -> Array:
        return _conjugate_square(square(y), weight)


class log_barrier(_Separable):
    """The barrier −Σ weightᵢ·log xᵢ, infinite unless x > 0.

    Its prox at step t is (xᵢ + √(xᵢ² + 4t·weightᵢ))/2.

    Attributes:
        weight: A scalar, an array or a pytree prefix of x. A zero leaves only xᵢ ≥ 0.

    Examples:
        >>> print(jl.prox.log_barrier(4.0).prox(jnp.array([0.0, 3.0]), 1.0))
        [2. 4.]
    """

    weight: PyTree = 1.0

    def _intersects(self, lower: PyTree, upper: PyTree) -> Boolean:
        return everywhere(lambda high, w: (high > 0) | (high == 0) & (w == 0), upper, self.weight)

    def _value(self, x: Array, weight: Array) -> Array:
        outside = (x <= 0) & (weight > 0)
        return jnp.where(outside, jnp.inf, -weight * jnp.log(jnp.where(x <= 0, 1, x)))

    def _prox(self, x: Array, step: Array, weight: Array) -> Array:
        require_real(x, self)
        # The roots of z² − xz − step·weight; the smaller in size comes from their product.
        larger = (jnp.where(x > 0, x, -x) + root(x * x + 4 * step * weight)) / 2
        return jnp.where(x > 0, larger, step * weight / nonzero(larger))

    def _conjugate(self, y: Array, weight: Array) -> Array:
        return self._value(-y / nonzero(weight), weight) - weight
