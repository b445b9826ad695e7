"""The simplex."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import PyTree, Scalar
from jaxopt_lite.core.control import while_loop
from jaxopt_lite.sets.base import Requirements, Set, at_least_zero
from jaxopt_lite.sets.vectors import flatten, require_real, scalar_like

# Up to this size, comparing all pairs in one fused pass beats a loop.
_PAIRWISE_SIZE = 16


def _support(x: Array, total: Array) -> Array:
    """Which entries the simplex keeps, given max(x) = 0. It avoids sorting, slow on CPUs."""

    def threshold(kept: Array) -> Array:
        count = jnp.sum(kept, -1, dtype=x.dtype)
        return (jnp.sum(jnp.where(kept, x, 0), -1) - total) / count

    if x.size <= _PAIRWISE_SIZE:
        excess = jnp.sum(jnp.maximum(x[:, None] - x, 0), axis=0)
        return (excess < total) | (x == 0)

    # Michelot's iteration: the threshold rises until no more entries fall below it.
    def iterate(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return pair[1], threshold((x > pair[1]) | (x == 0))

    last, _ = while_loop(lambda pair: pair[1] > pair[0], iterate, iterate((-total, -total)))
    return (x > last) | (x == 0)


def onto_simplex(x: Array, total: Array) -> Array:
    """Project a vector onto {x ≥ 0, Σx = total}; derivatives are those on the support found."""
    # The shift changes nothing, but keeps a large x from swamping the total.
    x = x - lax.stop_gradient(jnp.max(x))
    kept = _support(lax.stop_gradient(x), lax.stop_gradient(total))
    threshold = (jnp.sum(jnp.where(kept, x, 0)) - total) / jnp.sum(kept, dtype=x.dtype)
    # Zero times the threshold lets a NaN in x show in the result.
    return jnp.where(kept & (x >= threshold), x - threshold, jnp.abs(0 * threshold))


class simplex(Set):
    """The simplex x ≥ 0, Σx = total, over all entries of x together.

    Examples:
        >>> print(jl.sets.simplex().project(jnp.array([1.0, 0.5, -1.0])))
        [0.75 0.25 0.  ]

    References:
        Michelot, "A finite algorithm for finding the projection of a point onto the canonical
        simplex of Rⁿ", 1986.
    """

    total: Scalar = 1.0

    def requirements(self) -> Requirements:
        return at_least_zero(total=self.total)

    def project(self, x: PyTree) -> PyTree:
        require_real(x, self)
        flat, restore = flatten(x)
        return restore(onto_simplex(flat, scalar_like(self.total, flat, "total")))
