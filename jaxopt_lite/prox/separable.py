"""Terms that are sums over coordinates. Every parameter may differ by coordinate."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.broadcast import everywhere
from jaxopt_lite.core.struct import PyTree, static
from jaxopt_lite.prox.base import Term
from jaxopt_lite.sets.base import Requirements, at_least_zero, finite
from jaxopt_lite.sets.vectors import (
    coordinatewise,
    magnitude,
    nonzero,
    phase,
    positive_part,
    require_real,
    root,
    soft_threshold,
    square,
    sum_entries,
)


class _Separable(Term):
    """Subclasses give formulas for one coordinate, which take their array fields in order."""

    _value: ClassVar[Callable[..., Array]]
    _prox: ClassVar[Callable[..., Array]]
    _conjugate: ClassVar[Callable[..., Array]]

    @property
    def separable(self) -> bool:
        return True

    def _parameters(self) -> dict[str, PyTree]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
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

    Attributes:
        weight: A scalar, an array or a pytree prefix of x. A zero leaves its entry unpenalised.
        nonnegative: Also require x ≥ 0.

    Examples:
        >>> print(jl.prox.l1(0.5).prox(jnp.array([2.0, 0.25, -1.0]), 1.0))
        [ 1.5  0.  -0.5]
    """

    weight: PyTree = 1.0
    nonnegative: bool = static(default=False)

    def _meets(self, lower: PyTree, upper: PyTree) -> Any:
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

    Examples:
        >>> print(jl.prox.squared_l2(3.0).prox(jnp.array([2.0, 4.0]), 1.0))
        [0.5 1. ]
    """

    weight: PyTree = 1.0

    def _value(self, x: Array, weight: Array) -> Array:
        return weight * square(x) / 2

    def _prox(self, x: Array, step: Array, weight: Array) -> Array:
        return x / (1 + step * weight)

    def _conjugate(self, y: Array, weight: Array) -> Array:
        return _conjugate_square(square(y), weight)


class elastic_net(_Separable):
    """The penalty Σ l1ᵢ·|xᵢ| + ½·l2ᵢ·|xᵢ|², for real or complex x.

    Examples:
        >>> print(jl.prox.elastic_net(l1=1.0, l2=1.0).prox(jnp.array([4.0, 0.5]), 1.0))
        [1.5 0. ]

    References:
        Zou and Hastie, "Regularization and variable selection via the elastic net", 2005.
    """

    l1: PyTree = 1.0
    l2: PyTree = 1.0

    def _value(self, x: Array, l1: Array, l2: Array) -> Array:
        return l1 * magnitude(x) + l2 * square(x) / 2

    def _prox(self, x: Array, step: Array, l1: Array, l2: Array) -> Array:
        return soft_threshold(x, step * l1) / (1 + step * l2)

    def _conjugate(self, y: Array, l1: Array, l2: Array) -> Array:
        return _conjugate_square(square(soft_threshold(y, l1)), l2)


class hinge(_Separable):
    """The hinge loss Σ weightᵢ·max(0, margin − labelsᵢ·xᵢ). Labels may be any real numbers.

    Examples:
        >>> print(jl.prox.hinge().prox(jnp.array([-1.0, 0.75, 2.0]), 0.5))
        [-0.5  1.   2. ]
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
        shortfall, push = margin - labels * x, step * weight * labels
        stopped = jnp.where(shortfall <= 0, x, margin / nonzero(labels))
        return jnp.where(shortfall >= push * labels, x + push, stopped)

    def _conjugate(self, y: Array, weight: Array, labels: Array, margin: Array) -> Array:
        return jnp.where(labels == 0, -weight * positive_part(margin), y * margin / nonzero(labels))


class huber(_Separable):
    """The Huber penalty Σ weightᵢ·h(xᵢ), for real or complex x.

    h(x) is ½|x|² where |x| ≤ delta, and delta·(|x| − ½·delta) beyond.

    Examples:
        >>> print(jl.prox.huber().prox(jnp.array([1.0, 5.0]), 1.0))
        [0.5 4. ]
    """

    weight: PyTree = 1.0
    delta: PyTree = 1.0

    def _value(self, x: Array, weight: Array, delta: Array) -> Array:
        size = magnitude(x)
        return weight * jnp.where(size < delta, square(x) / 2, delta * (size - delta / 2))

    def _prox(self, x: Array, step: Array, weight: Array, delta: Array) -> Array:
        pull = step * weight
        return jnp.where(
            jnp.abs(x) < delta * (1 + pull), x / (1 + pull), x - pull * delta * phase(x)
        )

    def _conjugate(self, y: Array, weight: Array, delta: Array) -> Array:
        return _conjugate_square(square(y), weight)


class log_barrier(_Separable):
    """The barrier −Σ weightᵢ·log xᵢ, infinite unless x > 0. A zero weight leaves xᵢ ≥ 0.

    Examples:
        >>> print(jl.prox.log_barrier(4.0).prox(jnp.array([0.0, 3.0]), 1.0))
        [2. 4.]
    """

    weight: PyTree = 1.0

    def _meets(self, lower: PyTree, upper: PyTree) -> Any:
        return everywhere(lambda high, w: (high > 0) | (high == 0) & (w == 0), upper, self.weight)

    def _value(self, x: Array, weight: Array) -> Array:
        return jnp.where(
            (x <= 0) & (weight > 0), jnp.inf, -weight * jnp.log(jnp.where(x <= 0, 1, x))
        )

    def _prox(self, x: Array, step: Array, weight: Array) -> Array:
        require_real(x, self)
        # The roots of z² − xz − step·weight; the smaller in size comes from their product.
        larger = (jnp.where(x > 0, x, -x) + root(x * x + 4 * step * weight)) / 2
        return jnp.where(x > 0, larger, step * weight / nonzero(larger))

    def _conjugate(self, y: Array, weight: Array) -> Array:
        return self._value(-y / nonzero(weight), weight) - weight
