"""Brent's two methods: interpolation where it works, and a sure step where it does not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control, first_status
from jaxopt_lite.engine import Form, Method
from jaxopt_lite.linalg import divide
from jaxopt_lite.methods.scalar import enclosing, sign_change
from jaxopt_lite.problems.equations.bracketed import Bracketed, SignChange
from jaxopt_lite.problems.scalar.form import Enclosure, Univariate


class Sample(NamedTuple):
    x: Array
    value: Array


class RootState(NamedTuple):
    point: SignChange
    third: Sample  # the last best point
    steps: tuple[Array, Array]  # the lengths of the last and of the one before
    status: Array


class RootBrent(Method):
    """`brent` for `root`."""

    name = "brent"
    solves = ("bracketed root",)

    def start(self, problem: Bracketed, guess: Array) -> RootState:
        point, status = sign_change.first_interval(problem)
        width = jnp.abs(point.other - point.x)
        return RootState(point, Sample(point.other, point.other_residual), (width, width), status)

    def step(self, problem: Bracketed, state: RootState) -> RootState:
        (x, f, other, f_other), (third, f_third) = state.point, state.third
        half = other / 2 - x / 2
        # x as a polynomial in F, in Newton's form, at F = 0: a line, or a parabola if it can be.
        secant = divide(third - x, f_third - f)
        quadratic = divide(divide(other - third, f_other - f_third) - secant, f_other - f)
        step = f * (jnp.where(third == other, 0, quadratic * f_third) - secant)
        least = jnp.minimum(2 * problem.eps * jnp.abs(x), jnp.abs(half))
        last, before_last = state.steps
        trusted = (jnp.abs(f_third) > jnp.abs(f)) & (before_last > least)
        trusted &= (jnp.sign(step) == jnp.sign(half)) & (jnp.abs(step) < 1.5 * jnp.abs(half))
        trusted &= jnp.abs(step) < before_last / 2
        size = jnp.where(trusted, jnp.maximum(jnp.abs(step), least), jnp.abs(half))
        at = x + jnp.sign(half) * size
        at = jnp.where(at == x, x + half, at)

        point, status = sign_change.split(problem, state.point, at)
        crossed = (point.x == x) | (point.other == x)
        older = control.select(
            (point.x == at)[0], Sample(x, f), Sample(point.other, point.other_residual)
        )
        return RootState(point, older, (size, jnp.where(trusted & ~crossed, last, size)), status)


class BrentState(NamedTuple):
    point: Enclosure
    second: Sample  # the next best
    third: Sample
    steps: tuple[Array, Array]  # the lengths of the last and of the one before
    status: Array


class Brent(Method):
    """Brent's methods, which are superlinear on smooth functions and sure on any.

    For `root` with a bracket: inverse quadratic interpolation or the secant, else bisection. For
    `minimize_scalar`: the vertex of a parabola through the best three points, else golden
    section. An interpolated step must be under half the step before last. Neither needs a
    derivative.

    Examples:
        >>> print(jl.root(jnp.cos, bracket=(1, 2), method=jl.brent()).x.round(3))
        1.571

    References:
        Brent, "Algorithms for minimization without derivatives", 1973, chapters 4 and 5.
    """

    name = "brent"
    solves = ("bracketed root", "one-variable")

    def specialise(self, problem: Form) -> Method:
        return RootBrent() if isinstance(problem, Bracketed) else self

    def start(self, problem: Univariate, guess: Array) -> BrentState:
        point = enclosing.enclose(problem, guess)
        best, zero = Sample(point.x[0], point.value), jnp.zeros_like(point.value)
        return BrentState(point, best, best, (zero, zero), first_status())

    def step(self, problem: Univariate, state: BrentState) -> BrentState:
        point, second, third, (last, before_last), _ = state
        x, side = point.x[0], enclosing.longer_side(point)
        near, far = second.x - x, third.x - x
        slope = divide(second.value - point.value, near)
        quadratic = divide(divide(third.value - point.value, far) - slope, far - near)
        vertex = (near - divide(slope, quadratic)) / 2
        # Two steps this short, one to each side, end a solve at the default tolerance.
        least = jnp.minimum(0.4 * problem.default_tol * problem.unit(x), jnp.abs(side) / 4)
        trusted = (near * far != 0) & (quadratic > 0) & (before_last > least)
        trusted &= (jnp.abs(vertex) < before_last / 2) & (point.lower < x + vertex)
        trusted &= x + vertex < point.upper
        near_end = jnp.minimum(x + vertex - point.lower, point.upper - x - vertex) < 2 * least
        vertex = jnp.where(near_end | (jnp.abs(vertex) < least), jnp.sign(side) * least, vertex)
        step = jnp.where(trusted, vertex, enclosing.GOLDEN * side)
        at = enclosing.next_trial(problem, point, step)

        value = problem.value(at)
        better, tried = enclosing.improves(point, value), Sample(at[0], value)
        worse = control.select(better, Sample(x, point.value), tried)
        known = jnp.isfinite(worse.value)
        is_second = known & ((worse.value <= second.value) | (second.x == x))
        is_third = known & ((worse.value <= third.value) | (third.x == x) | (third.x == second.x))
        return BrentState(
            enclosing.narrow(problem, point, at, value, better),
            control.select(is_second, worse, second),
            control.select(is_second, second, control.select(is_third, worse, third)),
            (jnp.abs(at[0] - x), jnp.where(trusted, last, jnp.abs(side))),
            enclosing.status_after(point, at, value),
        )


brent = Brent
