"""What a descent method needs from a line search.

A search is a state machine and not a loop: it names a step size, is told the value and slope
there, and gives a verdict. Problems in a batch therefore never wait for each other's searches.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxopt_lite.core.struct import Struct


class Trial(NamedTuple):
    """A point on the line: φ(t) = f(x + t·d) and φ′(t)."""

    step_size: Array
    value: Array
    slope: Array


class Verdict(NamedTuple):
    accepted: Array
    failed: Array  # no acceptable step can be found
    step_size: Array  # the next to try, if neither
    state: Any


class LineSearch(Struct):
    def init(self, value: Array) -> Any:
        """The state before the first search; `value` is that of the start."""
        raise NotImplementedError

    def open(self, state: Any, origin: Trial, proposal: Array) -> tuple[Array, Any]:
        """The first step size and the state for a new line; the method suggests `proposal`."""
        raise NotImplementedError

    def judge(self, state: Any, origin: Trial, trial: Trial) -> Verdict:
        raise NotImplementedError
