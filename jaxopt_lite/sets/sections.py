"""A box cut by a hyperplane."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.core import PyTree, Scalar, aligned, require
from jaxopt_lite.core.control import while_loop
from jaxopt_lite.linalg import dot
from jaxopt_lite.sets.arithmetic import clip, nonzero, rounding, with_value
from jaxopt_lite.sets.base import Requirements, Set, finite, ordered
from jaxopt_lite.sets.vectors import flat_like, flatten, require_real, scalar_like

# Shifting a distant x cancels digits; each further pass recovers a full precision of them.
_MAX_PASSES = 4
_EMPTY_SECTION = "the set is empty: no point between lower and upper has normal·x = offset."


def section_shift(x: Array, normal: Array, offset: Array, lower: Scalar, upper: Scalar) -> Array:
    """The t at which normal·clip(x − t·normal, lower, upper) = offset. Not differentiable.

    The left side falls piecewise linearly in t: bisect its breakpoints, then solve on one piece.
    """
    moves = normal != 0
    at_lower, at_upper = (x - lower) / nonzero(normal), (x - upper) / nonzero(normal)
    enter, leave = jnp.minimum(at_lower, at_upper), jnp.maximum(at_lower, at_upper)
    breakpoints = jnp.where(moves, jnp.stack([enter, leave]), jnp.inf).ravel()

    def between(ends: tuple[Array, Array]) -> Array:
        return (ends[0] < breakpoints) & (breakpoints < ends[1])

    def bisect(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        inside = between(ends)
        mean = jnp.sum(jnp.where(inside, breakpoints / jnp.sum(inside, dtype=x.dtype), 0))
        # A breakpoint near the mean splits the rest about evenly, and always removes itself.
        first = jnp.min(jnp.where(inside, breakpoints, jnp.inf))
        pivot = jnp.max(jnp.where(inside & (breakpoints <= mean), breakpoints, first))
        above = jnp.sum(normal * clip(x - pivot * normal, lower, upper)) > offset
        return jnp.where(above, pivot, ends[0]), jnp.where(above, ends[1], pivot)

    infinity = jnp.asarray(jnp.inf, x.dtype)
    low, high = while_loop(lambda ends: jnp.any(between(ends)), bisect, (-infinity, infinity))
    free = (enter <= low) & (leave >= high)
    bound = jnp.where((leave <= low) == (normal > 0), lower, upper)
    excess = jnp.sum(jnp.where(moves, normal * jnp.where(free, x, bound), 0)) - offset
    slope = jnp.sum(jnp.where(free, normal**2, 0))
    shift = jnp.clip(jnp.where(excess == 0, 0, excess / slope), low, high)
    return jnp.where(jnp.isinf(shift), jnp.clip(0, low, high), shift)


@jax.jit
def _attains(offset: Scalar, parts: list[tuple[Array, ...]]) -> Array:
    """Whether normal·x takes the value `offset` in a box, given as (normal, lower, upper) parts."""
    least, most = [], []
    for normal, lower, upper in parts:
        low = jnp.where(normal == 0, 0.0, -math.inf if lower is None else lower) * normal
        high = jnp.where(normal == 0, 0.0, math.inf if upper is None else upper) * normal
        least.append(jnp.minimum(low, high).ravel())
        most.append(jnp.maximum(low, high).ravel())
    low, high = jnp.concatenate(least), jnp.concatenate(most)
    above_least = jnp.sum(low - rounding(low) * jnp.abs(low)) <= offset
    return above_least & (offset <= jnp.sum(high + rounding(high) * jnp.abs(high)))


@jax.jit
def _onto_section(x: Array, normal: Array, offset: Array, lower: Array, upper: Array) -> Array:
    start, a, c, low, high = lax.stop_gradient((x, normal, offset, lower, upper))

    def tolerance(y: Array) -> Array:
        return rounding(y) * jnp.sum(jnp.abs(a * clip(y, low, high)))

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        y, _, passes = carry
        return (jnp.abs(dot(a, clip(y, low, high)) - c) > tolerance(y)) & (passes < _MAX_PASSES)

    def shift(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, total, passes = carry
        t = section_shift(y, a, c, low, high)
        return y - t * a, total + t, passes + 1

    y, total, _ = while_loop(unfinished, shift, (start, jnp.zeros_like(c), jnp.asarray(0)))
    # Entries within rounding of a bound count as on it, or a vertex would seem free to move.
    margin = jnp.where(a == 0, 0, tolerance(y) / nonzero(jnp.max(jnp.abs(a))))
    free = (y > low + margin) & (y < high - margin)
    bound = jnp.where(y - low <= high - y, lower, upper)
    z = jnp.where(free, with_value(x - total * normal, y), bound)
    direction = jnp.where(free, normal, 0)
    z = z - (dot(normal, z) - offset) / nonzero(dot(direction, direction)) * direction
    valid = _attains(c, [(a, low, high)]) & ~jnp.any(jnp.isnan(y))
    return jnp.where(valid, with_value(z, clip(y, low, high)), jnp.nan)


class box_section(Set):
    """A box cut by a hyperplane: lower ≤ x ≤ upper and normal·x = offset.

    The dual of a support vector machine has `box_section(0, C, labels, 0)`. If `normal` and the
    bounds are all scalars or lists, whether the set is empty depends on the size of x, which
    `valid` does not see: `project` then raises, or gives NaN if the parameters are traced.
    Arrays among them must have the full shape of their leaf of x.

    Attributes:
        lower: As in `box`.
        upper: As in `box`.
        normal: A scalar, or a pytree like x, with entries of any sign.
        offset: A scalar.

    Examples:
        >>> capped = jl.sets.box_section(0.0, 0.5, 1.0, 1.0)
        >>> print(capped.project(jnp.array([3.0, 1.0, 1.0])))
        [0.5  0.25 0.25]

    References:
        Kiwiel, "Breakpoint searching algorithms for the continuous quadratic knapsack problem",
        2008.
    """

    lower: PyTree
    upper: PyTree
    normal: PyTree = 1.0
    offset: Scalar = 0.0

    def requirements(self) -> Requirements:
        checks = ordered(self.lower, self.upper) | finite(normal=self.normal, offset=self.offset)
        parts = aligned(self.normal, self.lower, self.upper)
        # Scalars may stand for any number of entries.
        if all(any(np.ndim(value) for value in part) for part in parts):
            checks[_EMPTY_SECTION] = _attains(self.offset, parts)
        return checks

    def project(self, x: PyTree) -> PyTree:
        require_real(x, self)
        flat, restore = flatten(x)
        with jax.ensure_compile_time_eval():
            normal = flat_like(self.normal, x, "normal")
            lower = flat_like(self.lower, x, "lower", -math.inf)
            upper = flat_like(self.upper, x, "upper", math.inf)
            offset = scalar_like(self.offset, flat, "offset")
            require(_attains(offset, [(normal, lower, upper)]), f"box_section: {_EMPTY_SECTION}")
        return restore(_onto_section(flat, normal, offset, lower, upper))
