"""The one loop that runs every method."""

from typing import Any

from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.struct import Struct, static
from jaxopt_lite.engine.closure import Closure
from jaxopt_lite.engine.progress import Bar


class Loop(Struct):
    """`carry = start()`, then `carry = step(carry)` while `carry.running`, then `finish(carry)`."""

    start: Closure
    step: Closure
    finish: Closure
    lanes: int | None = static(default=None)
    lanes_last: bool = static(default=False)
    bar: Bar | None = static(default=None)


def iterate(loop: Loop, bound: int | None = None, enabled: Array | bool = True) -> Any:
    """Run one problem to its end, in at most `bound` rounds if that is known."""

    def step(carry: Any) -> Any:
        carry = loop.step(carry)
        if loop.bar:
            loop.bar.show_step(carry)
        return carry

    end = control.while_loop(lambda c: c.running & enabled, step, loop.start(), bound=bound)
    return loop.finish(end)
