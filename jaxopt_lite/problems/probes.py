"""Evaluations near a point that reveal the size of each row's terms, and its rounding error."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

# Narrow probes see the slopes. Wide ones, of this share of z, see where a slope does not last, as
# for a peak far from zero. They may overshoot such a peak, so others lie in between.
_WIDE = 1 / 8
# The width of each, from 0 for narrow to 1 for wide. One direction may be tangent to a row, so
# there are several. Those without a width move negligible variables by what the others allow them.
_WIDTHS = (0, 1, None, 0, 1, 3 / 4, 1 / 2, 1 / 4, 0, None)
QUICK_PROBES = len(_WIDTHS)
# One more moves small variables as if they were not. Then probes of so many roundings find the
# rounding errors.
_ROUNDINGS = (3.0, 5.0, 7.0, 9.0)
_GROWING_FROM = QUICK_PROBES + 1 + len(_ROUNDINGS)
# For a row that those do not move, as when a large constant absorbs the change, the last probes
# grow by a factor until they do.
_GROWTH, _GROWING_PROBES = 8.0, 12
COUNT = _GROWING_FROM + _GROWING_PROBES
# A row has moved once it changes by this share of what its slope predicts.
_RESPONSE = 0.1
# A small variable may be the difference of terms this much larger, and carry their rounding.
_CANCELLATION = 1e3
# 2³² over the golden ratio, the usual multiplier of a hash.
_GOLDEN = np.uint32(0x9E3779B9)


class Changes(NamedTuple):
    """The largest changes of each row so far. The first three are for a move by all of z."""

    narrow: Array
    wide: Array
    coarse: Array  # where each variable moves as if it were at least 1, and as large as it has been
    allowed: Array  # where negligible variables move by their allowance
    rounding: Array
    moved: Array
    absorbed: Array  # the row did not move within a few roundings of z

    @classmethod
    def none(cls, rows: Array) -> Self:
        zero, no = jnp.zeros_like(rows), jnp.zeros_like(rows, bool)
        return cls(zero, zero, zero, zero, zero, no, no)

    @property
    def terms(self) -> Array:
        return jnp.minimum(self.narrow, self.wide)


class Plan(NamedTuple):
    """The probes round z, numbered from 0."""

    z: Array
    extents: Array  # the largest magnitude that each variable has had
    eps: float
    max_rounding: float  # the largest share of a row's terms that may pass for rounding

    def _share(self, k: Array) -> Array:
        quick = [1 if w is None else self.eps ** ((1 - w) / 2) * _WIDE**w for w in _WIDTHS]
        roundings = [count * self.eps for count in _ROUNDINGS]
        growing = [roundings[-1] * _GROWTH ** (i + 1) for i in range(_GROWING_PROBES)]
        return jnp.array([*quick, _WIDE, *roundings, *growing], self.z.dtype)[jnp.maximum(k, 0)]

    def move(self, k: Array, allowance: Array) -> Array:
        share, size, coarse = self._share(k), jnp.abs(self.z), jnp.maximum(self.extents, 1)
        coarse = jnp.maximum(coarse, size)
        fine = jnp.maximum(size, jnp.minimum(jnp.minimum(self.extents, 1), _CANCELLATION * size))
        length = jnp.where(share < 1, size, allowance)
        length = jnp.where(k < QUICK_PROBES, length, jnp.where(k == QUICK_PROBES, coarse, fine))
        # The last of the growing probes moves even a zero, by a few roundings of `coarse`.
        least = share / _GROWTH**_GROWING_PROBES * coarse
        growing = jnp.maximum(jnp.minimum(share, self.max_rounding) * size, least)
        # A row's terms are the lesser of what a narrow and a wide probe show, so they go one way.
        seed = jnp.where((k < QUICK_PROBES) & (share == _WIDE), k - 1, k)
        return jnp.where(k < _GROWING_FROM, share * length, growing) * _direction(self.z, seed)

    def record(self, k: Array, last: Changes, difference: Array) -> Changes:
        share, change = self._share(k), jnp.nan_to_num(jnp.abs(difference), posinf=0)
        is_slope = (k < QUICK_PROBES) & (share < 1)
        is_rounding, is_growing = k > QUICK_PROBES, k >= _GROWING_FROM

        def most(old: Array, counts: Array, new: Array) -> Array:
            return jnp.where(counts, jnp.maximum(old, new), old)

        moved = last.moved | is_rounding & (change > _RESPONSE * share * last.wide)
        return Changes(
            most(last.narrow, is_slope & (share <= self._share(0 * k)), change * (1 / share)),
            most(last.wide, is_slope, change / _WIDE),
            most(last.coarse, k == QUICK_PROBES, change / _WIDE),
            most(last.allowed, ~is_slope & (k < QUICK_PROBES), change),
            most(last.rounding, is_rounding & ~(is_growing & last.moved), change),
            moved,
            jnp.where(is_growing, last.absorbed, ~moved),
        )

    def rounding(self, changes: Changes) -> Array:
        """The rounding error of each row; zero where it is too large to be one."""
        size = jnp.abs(self.z)
        near_zero = (size <= self.max_rounding * self.extents) | (size <= _CANCELLATION * self.eps)
        # The row of a variable near zero, or one that nothing moves, has no terms of its own.
        coarse = jnp.where(near_zero | (changes.narrow == 0), changes.coarse, 0)
        plausible = changes.rounding <= self.max_rounding * jnp.maximum(changes.wide, coarse)
        # The first jump of a row that absorbs changes may be half of the next.
        return jnp.where(plausible, jnp.where(changes.absorbed, 2, 1) * changes.rounding, 0)

    def rounding_unknown(self, k: Array, changes: Changes) -> Array:
        return (k < _GROWING_FROM) | (k < COUNT) & ~jnp.all(changes.moved)


def _direction(like: Array, seed: Array | int = 0) -> Array:
    """Entries between ½ and 1 with hashed signs, so that terms such as x₁ − x₂ do not cancel."""
    index = jnp.arange(1, like.size + 1, dtype=jnp.uint32)
    bits = (index + jnp.asarray(seed + 2).astype(jnp.uint32) * (_GOLDEN >> 8)) * _GOLDEN
    bits = (bits ^ (bits >> 15)) * _GOLDEN
    uniform = (bits >> 8).astype(like.dtype) / 2**24 - 0.5
    return uniform + jnp.where(uniform < 0, -0.5, 0.5)
