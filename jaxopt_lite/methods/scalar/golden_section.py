"""Golden-section search."""

from typing import NamedTuple

from jax import Array

from jaxopt_lite.core import first_status
from jaxopt_lite.engine import Method
from jaxopt_lite.methods.scalar import enclosing
from jaxopt_lite.problems.scalar.form import Enclosure, Univariate


class SectionState(NamedTuple):
    point: Enclosure
    status: Array


class GoldenSection(Method):
    """Golden-section search: try the point 0.382 of the way into the longer side of x.

    The interval shrinks by 0.618 for each evaluation, whatever the function. It needs no
    derivative and no smoothness.

    Examples:
        >>> kink = lambda x: jnp.abs(x - 2)
        >>> print(jl.minimize_scalar(kink, (0, 1), method=jl.golden_section()).x.round(3))
        2.0

    References:
        Kiefer, "Sequential minimax search for a maximum", 1953.
    """

    name = "golden_section"
    solves = ("one-variable",)

    def start(self, problem: Univariate, guess: Array) -> SectionState:
        return SectionState(enclosing.enclose(problem, guess), first_status())

    def step(self, problem: Univariate, state: SectionState) -> SectionState:
        point = state.point
        at = enclosing.next_trial(problem, point, enclosing.GOLDEN * enclosing.longer_side(point))
        value = problem.value(at)
        new = enclosing.narrow(problem, point, at, value, enclosing.improves(point, value))
        return SectionState(new, enclosing.status_after(point, at, value))


golden_section = GoldenSection
