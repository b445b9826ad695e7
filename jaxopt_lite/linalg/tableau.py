"""The relation r = Mx between n + m variables (x, r), solved for any m of them."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg.products import divide, matvec, vecmat

# Pivots leave errors in the entries. A second round against M itself takes them out of a result.
_REFINEMENTS = 2


class Tableau(NamedTuple):
    """The basic variables are `entries` times the nonbasic ones."""

    entries: Array
    basic: Array  # the variable of each row
    nonbasic: Array  # the variable of each column
    place: Array  # of each variable, among the columns and then the rows

    @classmethod
    def of(cls, matrix: Array, rank: Array) -> Self:
        """A basis of variables whose `rank`, from 0 to 3, is as high as independence allows."""
        m, n = matrix.shape
        index = jnp.arange(n + m, dtype=jnp.int32)

        def best(tableau: Self) -> tuple[Self, Array, Array]:
            gain = rank[tableau.nonbasic][None, :] - rank[tableau.basic][:, None]
            sizes = jnp.abs(tableau.entries)
            scores = jnp.where(sizes > smallest_pivot(matrix), sizes * gain, 0)
            return tableau, jnp.argmax(scores).astype(jnp.int32), jnp.max(scores)

        def exchange(carry: tuple[Self, Array, Array]) -> tuple[Self, Array, Array]:
            return best(carry[0].pivot(carry[1] // n, carry[1] % n))

        first = best(cls(matrix, index[n:], index[:n], index))
        return control.while_loop(lambda c: c[2] > 0, exchange, first, bound=3 * min(m, n))[0]

    @property
    def is_basic(self) -> Array:
        return self.place >= self.nonbasic.size

    def join(self, nonbasic: Array, basic: Array) -> Array:
        """One vector in the order of the variables."""
        return jnp.concatenate([nonbasic, basic])[self.place]

    def pivot(self, row: Array, column: Array) -> Self:
        """Exchange the variable of a row with that of a column."""
        in_row = jnp.arange(self.basic.size) == row
        in_column = jnp.arange(self.nonbasic.size) == column
        pivot_column, pivot_row = self.entries[:, column], self.entries[row]
        solved = divide(jnp.where(in_column, 1, -pivot_row), pivot_column[row])
        rest = jnp.where(in_column[None, :], 0, self.entries)
        rest += pivot_column[:, None] * solved[None, :]
        entering, leaving = self.nonbasic[column], self.basic[row]
        index = jnp.arange(self.place.size)
        place = jnp.where(index == entering, self.place[leaving], self.place)
        return self._replace(
            entries=jnp.where(in_row[:, None], solved[None, :], rest),
            basic=jnp.where(in_row, entering, self.basic),
            nonbasic=jnp.where(in_column, leaving, self.nonbasic),
            place=jnp.where(index == leaving, self.place[entering], place),
        )

    def complete(self, matrix: Array, values: Array) -> Array:
        """`values`, with the basic ones changed so that r = Mx."""

        def refine(_: Array, values: Array) -> Array:
            x = values[: self.nonbasic.size]
            actual, fixed = jnp.concatenate([x, matvec(matrix, x)]), values[self.nonbasic]
            correction = matvec(self.entries, fixed - actual[self.nonbasic])
            return self.join(fixed, actual[self.basic] + correction)

        return control.fori_loop(0, _REFINEMENTS, refine, values)

    def reduce(self, matrix: Array, cost: Array) -> Array:
        """The cost that is zero on the basic variables and the same wherever r = Mx."""

        def refine(_: Array, reduced: Array) -> Array:
            y = (cost - reduced)[self.nonbasic.size :]
            same = cost + jnp.concatenate([vecmat(y, matrix), -y])
            nonbasic = same[self.nonbasic] + vecmat(same[self.basic], self.entries)
            return self.join(nonbasic, jnp.zeros_like(y))

        return control.fori_loop(0, _REFINEMENTS, refine, cost)


def smallest_pivot(like: Array) -> float:
    """Beside entries of size one, anything smaller may be rounding that pivots have magnified."""
    return float(jnp.finfo(like.dtype).eps) ** 0.6
