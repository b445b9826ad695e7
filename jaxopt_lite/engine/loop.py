"""The one loop that runs every method."""

from typing import Any, Self

from jaxopt_lite.core import control
from jaxopt_lite.core.struct import PyTree, Struct, static
from jaxopt_lite.engine.closure import Closure
from jaxopt_lite.engine.progress import Bar


class Loop(Struct):
    """`carry = start()`, then `carry = step(carry)` while `carry.running`, then `last(carry)`."""

    start: Closure
    step: Closure
    last: Closure
    bar: Bar | None = static(default=None)

    def ending_with(self, last: Closure) -> Self:
        return self.replace(last=last)

    def __call__(self, bound: int | None = None) -> PyTree:
        """Run one problem to its end, in at most `bound` rounds if that is known."""

        def step(carry: Any) -> Any:
            carry = self.step(carry)
            if self.bar:
                self.bar.show_step(carry)
            return carry

        return self.last(control.while_loop(lambda c: c.running, step, self.start(), bound=bound))
