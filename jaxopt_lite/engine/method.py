"""The base class of all methods, with the `init` and `update` that users call."""

import functools

from jaxopt_lite.core import PyTree, Scalar, UserValue
from jaxopt_lite.engine import driver
from jaxopt_lite.engine.algorithm import Algorithm
from jaxopt_lite.engine.catalogue import CATALOGUE, require_options
from jaxopt_lite.engine.form import Statement
from jaxopt_lite.engine.state import State


class Method(Algorithm):
    """An algorithm with its options. It makes steps, and the engine does the rest.

    A subclass annotates its options as in a dataclass, and defines `start` and `step`. Their
    state is a `NamedTuple` with the field `point`, the current iterate, and if needed:

    - `searching`: true after a rejected trial, which does not count as a step;
    - `status`: `RUNNING`, or the reason why the method cannot go on;
    - `evaluations`: calls to the function so far, if that is not one for each `step`.

    Attributes:
        name: What errors call it, and for the library's own methods, `method="..."`.
        solves: The kinds of problem that it takes.
        max_steps: The default limit on steps.
        patience: The solve has stalled after this many calls to `step`, plus half of all so
            far, with no new low in the value or the residual.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__(kw_only=True)
        initialise = cls.__init__

        @functools.wraps(initialise)
        def checked(self: Method, *args: UserValue, **options: UserValue) -> None:
            require_options(options, [cls], cls.name or cls.__name__)
            initialise(self, *args, **options)

        cls.__init__ = checked  # type: ignore[assignment]
        if cls.__dict__.get("name") and cls.__module__.startswith("jaxopt_lite."):
            CATALOGUE.append(cls)

    def init(self, problem: Statement, x0: PyTree = None, *, tol: Scalar | None = None) -> State:
        """The state at `x0`, with `x`, `value`, `optimality`, `status` and `steps`."""
        return driver.init(self, problem, x0, tol)

    def update(self, problem: Statement, state: State) -> State:
        """The next state. A rejected trial leaves `x` as it was; a finished state stays as is."""
        return driver.update(self, problem, state)
