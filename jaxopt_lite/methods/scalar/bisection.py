"""Bisection, on a function's sign or on its slope's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import first_status
from jaxopt_lite.engine import Form, Method
from jaxopt_lite.methods.scalar import enclosing, sign_change
from jaxopt_lite.problems.equations.bracketed import Bracketed, SignChange
from jaxopt_lite.problems.scalar.form import Enclosure, Univariate


class RootState(NamedTuple):
    point: SignChange
    status: Array


class RootBisection(Method):
    """`bisection` for `root`."""

    name = "bisection"
    solves = ("bracketed root",)

    def start(self, problem: Bracketed, guess: Array) -> RootState:
        return RootState(*sign_change.first_interval(problem))

    def step(self, problem: Bracketed, state: RootState) -> RootState:
        middle = state.point.x / 2 + state.point.other / 2
        return RootState(*sign_change.split(problem, state.point, middle))


class BisectionState(NamedTuple):
    point: Enclosure
    slope: Array  # at x
    status: Array


class Bisection(Method):
    """Bisection: halve an interval at each evaluation.

    For `root` with a bracket it follows the sign of the function. For `minimize_scalar` it
    follows the sign of the derivative, and so finds x to full precision, where a comparison of
    values can find only half its digits.

    Examples:
        >>> print(jl.root(lambda x: x**2 - 2, bracket=(0, 2), method=jl.bisection()).x.round(3))
        1.414

    References:
        Bolzano, "Rein analytischer Beweis", 1817.
    """

    name = "bisection"
    solves = ("bracketed root", "one-variable")

    def specialise(self, problem: Form) -> Method:
        return RootBisection() if isinstance(problem, Bracketed) else self

    def start(self, problem: Univariate, guess: Array) -> BisectionState:
        point = enclosing.enclose(problem, guess)
        slope = problem.gradient(point.x)[0]
        return BisectionState(_downhill_side(point, slope), slope, first_status())

    def step(self, problem: Univariate, state: BisectionState) -> BisectionState:
        point = state.point
        at = enclosing.next_trial(problem, point, enclosing.longer_side(point) / 2)
        _, value, (slope,) = problem.evaluate(at)
        # Values only tell of a local maximum in between; near the minimum they are rounding noise.
        level = value <= point.value + problem.eps**0.5 * jnp.abs(point.value)
        enclosed = jnp.isfinite(point.upper - point.lower)
        heading = jnp.sign(at - point.x)[0]
        turned = (state.slope * heading < 0) & (slope * heading > 0)
        better = enclosing.improves(point, value)
        better |= enclosed & jnp.isfinite(value) & (level | turned) & (slope != 0)
        new = enclosing.narrow(problem, point, at, value, better)
        slope = jnp.where(better, slope, state.slope)
        new = _downhill_side(new, slope)
        return BisectionState(new, slope, enclosing.status_after(point, at, value))


def _downhill_side(point: Enclosure, slope: Array) -> Enclosure:
    """The part of the enclosure into which the function falls from x."""
    # While the way ahead is open, the end behind stays, to set the length of the next step.
    x, _, lower, upper = point
    return point._replace(
        lower=jnp.where((slope < 0) & jnp.isfinite(upper), x[0], lower),
        upper=jnp.where((slope > 0) & jnp.isfinite(lower), x[0], upper),
    )


bisection = Bisection
