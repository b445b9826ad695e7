"""Symmetric systems that may be indefinite or singular, and their inertia.

JAX has no pivoted LDLᵀ. This one builds a basis p₁, p₂, ... in which the matrix M is diagonal, so
that M⁻¹ = Σ pₖpₖᵀ / dₖ and, by Sylvester's law, the dₖ have the signs of the eigenvalues. Where
Bunch and Kaufman would take a 2 × 2 pivot, it adds to the current direction a little of the one
that it is most coupled with. That bounds the growth of the entries too, and needs no permutation:
every matrix of a batch takes the same steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.linalg.products import at, divide, matmul, matvec, max_norm, put, vecmat

# Rows are eliminated in panels of at most this many, each applied to the rest by one matmul.
_PANEL = 48
# A pivot within this many roundings of the terms that cancelled in it is zero.
_ZERO_PIVOT = 8
# The largest share of the partner to mix in. Much less would let growth compound from row to row.
_MIX = 0.5


class Diagonalised(NamedTuple):
    basis: Array  # the pₖ, as rows
    inverse_pivots: Array  # 1 / dₖ, or zero where the matrix is singular

    @property
    def pivots(self) -> Array:
        """Only their signs are needed, which no overflow may change."""
        return jnp.sign(self.inverse_pivots)

    def solve(self, rhs: Array) -> Array:
        """M⁻¹·rhs. Equations that depend on earlier ones are ignored.

        It loses a few digits as the order grows, which one step of refinement wins back.
        """
        return vecmat(self.inverse_pivots * matvec(self.basis, rhs), self.basis)


class _Panel(NamedTuple):
    rows: Array  # [Mpₖ, pₖ] for each direction found, with Mpₖ only on those still to come
    inverse_pivots: Array
    magnitudes: Array  # of the terms that make up each diagonal entry


def diagonalise(matrix: Array) -> Diagonalised:
    """Factorise a symmetric matrix, of any inertia and rank."""
    order = len(matrix)
    count = -(-order // _PANEL)
    width = -(-order // count)
    size = count * width
    matrix = jnp.pad(matrix, (0, size - order))
    identity = jnp.eye(size, dtype=matrix.dtype)
    rest = jnp.concatenate([matrix, identity], axis=1)
    magnitudes = jnp.sum(jnp.abs(matrix) * identity, axis=1)
    if count == 1:
        panel = _eliminate(rest, magnitudes, 0, width)
        return Diagonalised(panel.rows[:, size:], panel.inverse_pivots)

    def advance(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, inverse_pivots, magnitudes = carry
        panel = _eliminate(rest, magnitudes, i * width, width)
        shares = panel.rows[:, :size].T * panel.inverse_pivots
        rest = rest - matmul(shares, panel.rows)
        return (
            lax.dynamic_update_slice_in_dim(rest, panel.rows, i * width, 0),
            lax.dynamic_update_slice_in_dim(inverse_pivots, panel.inverse_pivots, i * width, 0),
            panel.magnitudes,
        )

    rows, inverse_pivots, _ = control.fori_loop(0, count, advance, (rest, magnitudes, magnitudes))
    return Diagonalised(rows[:order, size : size + order], inverse_pivots[:order])


def _eliminate(rest: Array, magnitudes: Array, first: Array | int, width: int) -> _Panel:
    """Find `width` more directions, given the rows of [M, I] as the earlier panels left them."""
    size, eps = len(rest), float(jnp.finfo(rest.dtype).eps)
    index = jnp.arange(size)

    def current(panel: _Panel, i: Array) -> Array:
        return at(rest, i) - vecmat(at(panel.rows, i, 1) * panel.inverse_pivots, panel.rows)

    def eliminate(turn: Array, panel: _Panel) -> _Panel:
        k = first + turn
        row = current(panel, k)
        couplings = jnp.where(index > k, jnp.abs(row[:size]), 0)
        partner = jnp.argmax(couplings)
        strongest, other = at(couplings, partner), current(panel, partner)

        mix = _MIX * divide(strongest, max_norm(jnp.where(index >= k, other[:size], 0)))
        mix = jnp.where(jnp.abs(at(row, k)) < mix * strongest, mix, 0)
        # With this sign the terms of the pivot add up.
        diagonal = at(row, k) + mix**2 * at(other, partner)
        mix = jnp.where((diagonal < 0) == (at(other, k) < 0), mix, -mix)
        pivot = diagonal + 2 * mix * at(other, k)
        is_zero = jnp.abs(pivot) <= _ZERO_PIVOT * eps * at(panel.magnitudes, k)
        inverse = divide(1, jnp.where(is_zero, 0, pivot))
        row = jnp.where(jnp.arange(2 * size) > k, row + mix * other, 0)
        return _Panel(
            put(panel.rows, turn, row),
            put(panel.inverse_pivots, turn, inverse),
            panel.magnitudes + jnp.abs(row[:size] * inverse * row[:size]),
        )

    blank = jnp.zeros((width, 2 * size), rest.dtype)
    return control.fori_loop(0, width, eliminate, _Panel(blank, blank[:, 0], magnitudes))
