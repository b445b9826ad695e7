"""The one loop that runs every method."""

from typing import Protocol, Self

from jax import Array

from jaxopt_lite.core import PyTree, Struct, control, static
from jaxopt_lite.tracing import Closure


class Carry(Protocol):
    """What a loop reads of the engine's carry, which is a named tuple."""

    running: Array
    finished: Array
    progress: tuple[Array, Array]  # the steps and the optimality


class Bar(Protocol):
    """What a loop reports its progress to."""

    def show_step(self, steps: Array, optimality: Array) -> None: ...

    def show_finished(self, finished: Array, total: int) -> None: ...


class Loop(Struct):
    """`carry = start()`, then `step` while `carry.running`, then `verify`, and at the end `last`.

    `verify` either marks the carry `finished` or sets it running again. It stands outside the loop
    of steps because it is costly: in a batch, one problem's test would slow every other's step.
    """

    start: Closure
    step: Closure
    verify: Closure
    last: Closure
    bar: Bar | None = static(default=None)

    def ending_with(self, last: Closure) -> Self:
        return self.replace(last=last)

    def __call__(self, bound: int | None = None) -> PyTree:
        """Run one problem to its end, in at most `bound` steps if that is known."""

        def step(carry: Carry) -> Carry:
            carry = self.step(carry)
            if self.bar:
                self.bar.show_step(*carry.progress)
            return carry

        def run(carry: Carry) -> Carry:
            return self.verify(control.while_loop(lambda c: c.running, step, carry))

        if bound is None:
            return self.last(control.while_loop(lambda c: ~c.finished, run, self.start()))
        # Nested loops would multiply their bounds. A verification leaves a running carry as it is.
        first, body = self.verify(self.start()), lambda c: self.verify(step(c))
        return self.last(control.while_loop(lambda c: c.running, body, first, bound=bound))
