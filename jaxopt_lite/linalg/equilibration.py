"""Scales for the rows and columns of a square system whose units are unknown."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg.products import Map, divide, matvec, or_one, vecmat

# The entries start as their 32nd roots, among which even 1e30 is a mild imbalance.
_SQUARINGS, _SWEEPS = 5, 16
# Products that estimate the norm of a row; with these, within a factor of three.
_PROBES = 8
# Norms within this ratio of each other are left alone, which keeps clustered eigenvalues.
_MILD_SPREAD = 32.0


class Scales(NamedTuple):
    """The scaled matrix is diag(rows)·A·diag(columns)."""

    rows: Array
    columns: Array

    @property
    def T(self) -> "Scales":
        return Scales(self.columns, self.rows)

    def apply(self, matrix: Array) -> Array:
        return self.rows[:, None] * matrix * self.columns

    @property
    def spread(self) -> Array:
        """The ratio of the largest to the least scale, on the side where that is more."""
        return jnp.maximum(*(jnp.max(side) / jnp.min(side) for side in self))


def by_maxima(matrix: Array) -> Scales:
    """A largest entry of 1 in each row and column. It is quick, but depends on the units."""
    rows = divide(1, jnp.max(jnp.abs(matrix), axis=1), 1)
    return Scales(rows, divide(1, jnp.max(jnp.abs(matrix) * rows[:, None], axis=0), 1))


def by_means(matrix: Array) -> Scales:
    """A mean of 1 over the nonzero magnitudes of each row and column.

    For any pattern of zeros exactly one scaled matrix has this property, so it does not depend
    on the units. Sinkhorn's iteration finds it. That gains only a fixed factor in each sweep, so
    it runs on a root of the magnitudes, which is then squared again and again.
    """
    present = (matrix != 0).astype(matrix.dtype)
    row_counts, column_counts = jnp.sum(present, axis=1), jnp.sum(present, axis=0)
    ones = jnp.ones_like(row_counts)

    def stage(_: Array, carry: tuple[Array, Scales]) -> tuple[Array, Scales]:
        roots, logs = carry

        def sweep(_: Array, scales: Scales) -> Scales:
            rows = divide(row_counts, matvec(roots, scales.columns), 1)
            return Scales(rows, divide(column_counts, vecmat(rows, roots), 1))

        scales = control.fori_loop(0, _SWEEPS, sweep, Scales(ones, ones))
        logs = jax.tree.map(lambda old, new: 2 * old + jnp.log(new), logs, scales)
        return scales.apply(roots) ** 2, logs

    start = jnp.abs(matrix) ** 0.5**_SQUARINGS, Scales(0 * ones, 0 * ones)
    rows, columns = control.fori_loop(0, _SQUARINGS + 1, stage, start)[1]
    shift = jnp.mean(rows - columns) / 2
    return Scales(_within_range(jnp.exp(rows - shift)), _within_range(jnp.exp(columns + shift)))


def probe(like: Array, seed: Array | int = 0) -> Array:
    """Fixed numbers that look uniform with variance 1. A hash compiles faster than a generator."""
    bits = jnp.arange(1, like.size + 1, dtype=jnp.uint32) + jnp.uint32(seed) * np.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    numbers = (bits.astype(like.dtype) / 2.0**31 - 1) * 3**0.5
    return control.vary(numbers, control.varying_axes(like))


def row_norms(operator: Map, weights: Array, seed: Array | int = 0) -> Array:
    """An estimate of the norm of each row of A·diag(weights), from products alone."""

    def add(k: Array, total: Array) -> Array:
        return jnp.hypot(total, operator(weights * probe(weights, seed * _PROBES + k)))

    return control.fori_loop(0, _PROBES, add, jnp.zeros_like(weights)) / _PROBES**0.5


def by_probes(
    operator: Map, transpose: Map, like: Array, symmetric: bool, sweeps: int, lazy: bool
) -> tuple[Scales, Array]:
    """Rows and columns of norm near 1, by Sinkhorn's iteration; and which columns are zero.

    If `lazy`, a system whose norms are alike gets one scale for all its rows and columns.
    """

    def sweep(carry: tuple[Scales, Array, Array, Array]) -> tuple[Scales, Array, Array, Array]:
        (rows, columns), _, _, count = carry
        # The last sweeps take short steps, which average out the noise of the estimates.
        damping = jnp.where(4 * count < 3 * sweeps, 1, 0.25).astype(like.dtype)

        def shrink(scale: Array, norms: Array, power: Array) -> tuple[Array, Array]:
            largest = or_one(jnp.max(norms))
            mild = lazy & (count == 0) & jnp.all((norms == 0) | (norms * _MILD_SPREAD > largest))
            norms = jnp.where(mild, largest, or_one(norms))
            return _within_range(scale / norms**power), mild

        norms = rows * row_norms(operator, columns, 2 * count)
        rows, mild = shrink(rows, norms, damping / 2 if symmetric else damping)
        if symmetric:
            return Scales(rows, rows), norms == 0, mild, count + 1
        norms = columns * row_norms(transpose, rows, 2 * count + 1)
        columns, also_mild = shrink(columns, norms, damping)
        return Scales(rows, columns), norms == 0, mild & also_mild, count + 1

    ones = jnp.ones_like(like)
    start = Scales(ones, ones), ones == 0, jnp.bool(False), jnp.int32(0)
    return control.while_loop(lambda c: ~c[2] & (c[3] < sweeps), sweep, start)[:2]


def _within_range(scale: Array) -> Array:
    """Along a chain of weak couplings the scales would grow until they overflow."""
    most = float(jnp.finfo(scale.dtype).max) ** 0.6
    return jnp.clip(scale, 1 / most, most)
