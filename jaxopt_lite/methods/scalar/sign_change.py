"""What bracketed root finders share: keep an interval over which the sign changes."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Status, control, first_status
from jaxopt_lite.problems.equations.bracketed import Bracketed, SignChange


def first_interval(problem: Bracketed) -> tuple[SignChange, Array]:
    """The user's bracket, and `INVALID` if F has one sign at both ends."""
    ends = jnp.stack(problem.bounds)
    values = lax.map(problem.residual, ends)
    point = SignChange.between(ends[0], values[0], ends[1], values[1])
    changes = jnp.sign(values[0, 0]) * jnp.sign(values[1, 0]) <= 0
    return point, first_status((~changes, Status.INVALID))


def split(problem: Bracketed, point: SignChange, at: Array) -> tuple[SignChange, Array]:
    """The part on one side of `at` that has the sign change, and `STALLED` if it is all."""
    value = problem.residual(at)
    like_x = ((value < 0) == (point.residual < 0))[0]
    kept = control.select(like_x, (point.other, point.other_residual), (point.x, point.residual))
    new = SignChange.between(at, value, *kept)
    return new, first_status((((at == point.x) | (at == point.other))[0], Status.STALLED))
