"""One-dimensional total variation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import PyTree, Scalar, broadcast_like, inexact, static
from jaxopt_lite.core.control import select, while_loop
from jaxopt_lite.prox.base import Norm
from jaxopt_lite.sets.arithmetic import magnitude
from jaxopt_lite.sets.vectors import coordinatewise, require_real, scalar_like, sum_entries


class _Segment(NamedTuple):
    """A constant segment of the result, as far as it has been read."""

    start: Array
    position: Array  # the next entry to read
    total: Array  # the sum of its entries, plus the dual variable of the jump before it
    low: Array  # its level cannot be lower than this...
    low_at: Array  # ...because of the limit after this entry
    high: Array
    high_at: Array


def _jumps(x: Array, limits: Array) -> Array:
    """The sign of the result's jump after each entry, by the taut string method.

    The running sum of x − result stays within ±limits, and touches them where the result jumps.
    """

    def begin(start: Array, dual: Array) -> _Segment:
        infinity = jnp.full_like(dual, jnp.inf)
        return _Segment(start, start, dual, -infinity, start, infinity, start)

    def read(carry: tuple[_Segment, Array]) -> tuple[_Segment, Array]:
        segment, jumps = carry
        at = segment.position
        total, length = segment.total + x[at], (at - segment.start + 1).astype(x.dtype)
        low, high = (total - limits[at]) / length, (total + limits[at]) / length
        longer = _Segment(
            segment.start,
            at + 1,
            total,
            *select(low >= segment.low, (low, at), (segment.low, segment.low_at)),
            *select(high <= segment.high, (high, at), (segment.high, segment.high_at)),
        )
        # When no level fits, the segment ends at the limit that was in the way.
        sign = (low > segment.high).astype(x.dtype) - (high < segment.low)
        end = jnp.where(sign > 0, segment.high_at, segment.low_at)
        segment = select(sign == 0, longer, begin(end + 1, -sign * limits[end]))
        return segment, jumps.at[end].set(sign)

    first = begin(jnp.zeros((), int), jnp.zeros((), x.dtype))
    return while_loop(lambda c: c[0].position < len(x), read, (first, jnp.zeros_like(x)))[1]


@jax.jit
def _denoise(x: Array, thresholds: Array) -> Array:
    limits = jnp.pad(thresholds, (0, 1))
    jumps = _jumps(*lax.stop_gradient((x - jnp.mean(x), limits)))
    # Given the jumps, each level is a mean: linear in x and in the thresholds.
    ends = (jumps != 0) | (limits == 0)
    segments = jnp.cumsum(ends) - ends
    duals = jumps * limits
    totals = jax.ops.segment_sum(x + duals - jnp.roll(duals, 1), segments, len(x))
    return totals[segments] / jax.ops.segment_sum(jnp.ones_like(x), segments, len(x))[segments]


class total_variation(Norm):
    """The total variation Σ weightᵢ·|xᵢ₊₁ − xᵢ| along one axis of each leaf of x.

    Attributes:
        weight: A scalar, or one weight for each difference.
        axis: The axis along which differences are taken.

    Examples:
        >>> print(jl.prox.total_variation(1.0).prox(jnp.array([0.0, 1.0, 5.0]), 1.0))
        [1. 1. 4.]

    References:
        Condat, "A direct algorithm for 1D total variation denoising", 2013.
    """

    axis: int = static(default=-1)

    def _differences(self, x: PyTree) -> PyTree:
        def differences(leaf: Array) -> Array:
            if not -leaf.ndim <= self.axis < leaf.ndim:
                raise ValueError(
                    f"total_variation needs axis {self.axis} but x holds shape {leaf.shape}; "
                    "use jl.prox.parts to penalise only the signals in x."
                )
            return jnp.diff(leaf, axis=self.axis)

        require_real(x, self)
        return coordinatewise(differences, x)

    def value(self, x: PyTree) -> Array:
        jumps = self._differences(x)
        return sum_entries(coordinatewise(lambda d, w: w * magnitude(d), jumps, weight=self.weight))

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        def denoise(leaf: Array, weight: Array) -> Array:
            thresholds = scalar_like(step, weight, "step") * weight
            rows = (jnp.moveaxis(v, self.axis, -1) for v in (inexact(leaf), thresholds))
            result = jnp.vectorize(_denoise, signature="(n),(m)->(n)")(*rows)
            return jnp.moveaxis(result, -1, self.axis)

        return jax.tree.map(denoise, x, broadcast_like(self.weight, self._differences(x), "weight"))
