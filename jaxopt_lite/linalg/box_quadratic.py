"""Descent on a convex quadratic model inside a box."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, control
from jaxopt_lite.linalg.products import Map, divide, dot, max_norm
from jaxopt_lite.linalg.system import Iterations, Kind, Operator

# Each face costs a solve. The step only has to be good, since the model is not the function.
_MOST_FACES, _ENOUGH_DECREASE = 10, 0.9
_MOST_BACKTRACKS, _SHRINK, _ARMIJO = 8, 0.3, 0.01


class Curvature(NamedTuple):
    """A positive definite matrix B."""

    product: Map  # v ↦ Bv
    solve: Callable[[Array, Array], Array]  # (free, r) ↦ B⁻¹r, with r zero where not free

    @classmethod
    def of(
        cls, matrix: Operator, kind: Kind = Kind.DEFINITE, iterations: Iterations | None = None
    ) -> Self:
        def solve(free: Array, rhs: Array) -> Array:
            return restricted(matrix, free).factorise(kind, iterations=iterations).solve(rhs)

        return cls(matrix.matvec, solve)


def restricted(matrix: Operator, free: Array, diagonal: Scalar = 1.0) -> Operator:
    """The matrix with only `diagonal` in the rows and columns that are not `free`."""
    return matrix.masked(free, free).shifted(jnp.where(free, 0, diagonal))


def breakpoints(x: Array, direction: Array, lower: Array, upper: Array) -> Array:
    """For each entry, the t at which x + t·direction meets a bound."""
    bound = jnp.where(direction > 0, upper, lower)
    meets = jnp.isfinite(bound) & (direction != 0)
    return divide(jnp.where(meets, bound - x, 0), jnp.where(meets, direction, 0), jnp.inf)


def advance(x: Array, direction: Array, t: Array, lower: Array, upper: Array) -> Array:
    """x + t·direction, projected. An entry that meets its bound lands on it exactly."""
    arrived = t >= breakpoints(x, direction, lower, upper)
    moved = jnp.clip(x + t * direction, lower, upper)
    return jnp.where(arrived, jnp.where(direction > 0, upper, lower), moved)


def unblocked(gradient: Array, lower: Array, upper: Array) -> Array:
    """The entries that a gradient step can move, if steps must lie in [lower, upper]."""
    return ~(((lower >= 0) & (gradient >= 0)) | ((upper <= 0) & (gradient <= 0)))


class _Face(NamedTuple):
    step: Array
    gradient: Array  # of the model, at `step`
    free: Array
    rounds: Array
    done: Array


def descend_in_box(curvature: Curvature, gradient: Array, lower: Array, upper: Array) -> Array:
    """A step d in [lower, upper] ∋ 0 that makes gᵀd + ½dᵀBd low.

    It begins with a projected gradient step, on whose decrease convergence rests. Each round then
    minimises over the free entries, searches along the projection of that move, and fixes the
    entries that it has brought to a bound (Lin and Moré, 1999). The model only falls, so d is a
    descent direction.
    """

    def search(face: _Face, projected: Array, move: Array) -> _Face:
        breaks = breakpoints(face.step, move, lower, upper)
        first_break = jnp.minimum(jnp.min(breaks), 1)

        def backtrack(last: tuple[Array, ...]) -> tuple[Array, ...]:
            count = last[0] + 1
            t = jnp.where(count < _MOST_BACKTRACKS, _SHRINK ** last[0].astype(move.dtype), 0)
            t = jnp.maximum(t, first_break)
            step = advance(face.step, move, t, lower, upper)
            change = curvature.product(step - face.step)
            slope = dot(projected, step - face.step)
            decrease = -(slope + dot(change, step - face.step) / 2)
            rejected = (t > first_break) & ~(decrease > -_ARMIJO * slope)
            return count, rejected, t, decrease, step, change

        zero = jnp.zeros_like(first_break)
        start: tuple[Array, ...] = (jnp.int32(0), jnp.bool(True), zero, zero, move, move)
        *_, t, decrease, step, change = control.while_loop(
            lambda last: last[1], backtrack, start, bound=_MOST_BACKTRACKS
        )
        unfinished = (first_break < 1) & (decrease < -_ENOUGH_DECREASE * dot(projected, move) / 2)
        done = ~unfinished | (face.rounds + 1 >= _MOST_FACES)
        return _Face(step, face.gradient + change, face.free & (breaks > t), face.rounds + 1, done)

    def minimise_on_face(face: _Face) -> _Face:
        projected = jnp.where(face.free, face.gradient, 0)
        newton = jnp.where(face.free, -curvature.solve(face.free, projected), 0)
        return search(face, projected, newton)

    free, no = unblocked(gradient, lower, upper), jnp.bool(False)
    projected = jnp.where(free, gradient, 0)
    unit = divide(projected, max_norm(projected))
    length = jnp.maximum(divide(dot(unit, projected), dot(unit, curvature.product(unit))), 0)
    start = _Face(jnp.zeros_like(projected), gradient, free, jnp.int32(0), no)
    face = search(start, projected, -length * unit)
    return control.while_loop(
        lambda face: ~face.done, minimise_on_face, face._replace(done=no), bound=_MOST_FACES
    ).step
