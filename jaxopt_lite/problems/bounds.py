"""Simple bounds, from any form that users write them in to two flat vectors."""

import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopt_lite.core import Layout, PyTree, UserValue, broadcast_like, is_concrete

_HOW = "Give bounds=(lower, upper); for SciPy's [(lo, hi), ...] write bounds=tuple(zip(*pairs))."


class Bounds(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        # Unlike `jnp.clip`, this gives a tie's whole derivative to the bound.
        return jnp.where(x <= self.lower, self.lower, jnp.where(x >= self.upper, self.upper, x))

    def around(self, x: Array) -> "Bounds":
        """The bounds on a step from x."""
        return Bounds(self.lower - x, self.upper - x)

    def valid(self) -> Array:
        return jnp.all(_is_nonempty(*self))


def flat_bounds(bounds: UserValue, x0: PyTree, layout: Layout) -> Bounds | None:
    """Check `bounds=(lower, upper)` against x, and flatten it."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair, but it is {bounds!r}. {_HOW}")
    if isinstance(x0, Array) and _looks_like_scipys(bounds):
        raise ValueError(
            f"bounds is {bounds!r}, which could be read two ways. {_HOW} "
            "Two arrays are never ambiguous."
        )
    if layout.has_complex:
        raise ValueError("Complex numbers have no order, so x cannot have bounds; use domain=.")
    like = layout.structure.unflatten(map(np.zeros, layout.shapes, layout.dtypes))
    with jax.ensure_compile_time_eval():
        try:
            lower = broadcast_like(bounds[0], like, "The lower bound", -np.inf)
            upper = broadcast_like(bounds[1], like, "The upper bound", np.inf)
        except ValueError as error:
            raise ValueError(f"{error} {_HOW}") from None
        result = Bounds(layout.flatten(lower), layout.flatten(upper))
    require_nonempty(*result, _HOW)
    if isinstance(x0, Array) and x0.shape == (2,) and _reads_both_ways(bounds):
        _warn_of_both_readings(bounds)
    return result


def require_nonempty(lower: ArrayLike | None, upper: ArrayLike | None, advice: str) -> None:
    """Raise if the bounds are known now and no x meets them. `None` is no bound."""
    if not is_concrete(lower, upper):
        return
    sides = -np.inf if lower is None else lower, np.inf if upper is None else upper
    low, high = np.broadcast_arrays(*sides)
    if (crossed := np.flatnonzero(~_is_nonempty(low, high))).size:
        i = crossed[0]
        raise ValueError(
            f"The bounds leave no room for entry {i} of x: its lower bound is {low.flat[i]} and "
            f"its upper bound is {high.flat[i]}. {advice}"
        )


def _looks_like_scipys(bounds: Sequence[UserValue]) -> bool:
    """Whether two tuples are more likely a (lo, hi) for each of two variables."""
    if not all(type(side) is tuple for side in bounds):
        return False
    if type(bounds) is list:
        return True
    limits = [limit for side in bounds if len(side) == 2 for limit in side]
    if len(limits) != 4 or not all(isinstance(limit, int | float | None) for limit in limits):
        return False
    # Read our way, ((0, None), (0, None)) would silently fix the first variable at 0.
    fixes = any(low is not None and low == high for low, high in zip(*bounds, strict=True))
    return fixes and all(None in pair or pair[0] < pair[1] for pair in bounds)


def _reads_both_ways(bounds: Sequence[UserValue]) -> bool:
    """Whether these are also valid as SciPy's pairs, and mean something else there."""
    if not all(type(side) in (tuple, list) and len(side) == 2 for side in bounds):
        return False
    (a, b), (c, d) = bounds
    if not all(limit is None or isinstance(limit, numbers.Real) for limit in (a, b, c, d)):
        return False
    # In SciPy's reading ((0, 0), (1, 1)) would fix both variables, which nobody means.
    nonempty = all(None in pair or pair[0] < pair[1] for pair in bounds)
    return nonempty and (b != c or b is None)


def _warn_of_both_readings(bounds: Sequence[UserValue]) -> None:
    def describe(pairs: Iterable[Sequence[float | None]]) -> str:
        return " and ".join(
            f"{-np.inf if low is None else low} <= x[{i}] <= {np.inf if high is None else high}"
            for i, (low, high) in enumerate(pairs)
        )

    # The warning names the user's line, since Python shows it once for each.
    package, frame, level = os.path.dirname(os.path.dirname(__file__)), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(
        f"bounds={bounds!r} is read as (lower, upper): {describe(zip(*bounds, strict=True))}. "
        f"SciPy would read it as {describe(bounds)}; for that, write bounds=tuple(zip(*pairs)). "
        "Two arrays are never ambiguous.",
        stacklevel=level,
    )


def _is_nonempty(lower: Array | np.ndarray, upper: Array | np.ndarray) -> Array | np.ndarray:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
