"""What the engine needs to know about a method, and how a name leads to one."""

import dataclasses
import difflib
import functools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jax.typing import DTypeLike

from jaxopt_lite.core.struct import PyTree, Scalar, Struct
from jaxopt_lite.engine.form import Form, Statement

if TYPE_CHECKING:
    from jaxopt_lite.engine.state import State

CATALOGUE: list[type["Method"]] = []

# A dense method keeps several matrices, so with one beyond this no ordinary machine holds them.
_LARGEST_MATRIX_BYTES = 8 * 2**30


class Method(Struct):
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

    name: ClassVar[str] = ""
    solves: ClassVar[tuple[str, ...]] = ("smooth",)
    max_steps: ClassVar[int] = 10_000
    patience: ClassVar[int] = 30
    # Whether the current point is always finite, and has the lowest value so far.
    never_worsens: ClassVar[bool] = False
    # For a method that forms a dense matrix, what to use on a problem too large for that.
    when_too_large: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__(kw_only=True)
        fill = cls.__init__

        @functools.wraps(fill)
        def checked(self: Method, *args: Any, **options: Any) -> None:
            require_options(options, [cls], cls.name or cls.__name__)
            fill(self, *args, **options)

        cls.__init__ = checked  # type: ignore[assignment]
        if cls.__dict__.get("name") and cls.__module__.startswith("jaxopt_lite."):
            CATALOGUE.append(cls)

    def start(self, problem: Any, guess: Any) -> Any:
        """The first state. For `minimize`, `guess` is the start as a flat vector."""
        raise NotImplementedError

    def step(self, problem: Any, state: Any) -> Any:
        """The next state, at best after one evaluation: loops in here make a batch wait."""
        raise NotImplementedError

    def resume(self, problem: Any, fresh: Any, previous: Any) -> Any:
        """Add to a `fresh` state what is worth keeping from the last one of an earlier solve."""
        return fresh

    def specialise(self, problem: Any) -> "Method":
        """The method that runs on `problem`: the place to check options against it."""
        return self

    def largest_matrix(self, problem: Any) -> tuple[int, int]:
        """The shape of the largest dense matrix that the method forms."""
        return (problem.size, problem.size) if self.when_too_large else (0, 0)

    def init(self, problem: Statement, x0: PyTree = None, *, tol: Scalar | None = None) -> "State":
        """The state at `x0`, with `x`, `value`, `optimality`, `status` and `steps`."""
        from jaxopt_lite.engine import driver  # The driver is built on this module.

        return driver.init(self, problem, x0, tol)

    def update(self, problem: Statement, state: "State") -> "State":
        """The next state. A rejected trial leaves `x` as it was; a finished state stays as is."""
        from jaxopt_lite.engine import driver

        return driver.update(self, problem, state)


def choose(method: Method | str | None, problem: Form) -> Method:
    """The method to run: a default, one found by name, or the user's own choice, checked."""
    if method is None or isinstance(method, str):
        method = find(method or problem.default_method, problem)()
    if method.solves and problem.kind not in method.solves:
        raise _unsuitable(method.name or type(method).__name__, problem)
    method = method.specialise(problem)
    step_size = getattr(method, "step_size", None)
    if type(method) in CATALOGUE and callable(step_size) and not isinstance(step_size, Struct):
        raise TypeError(f"step_size is a function, but {method.name} takes only a number.")
    require_method_fits(method, problem)
    return method


def require_method_fits(method: Method, problem: Form) -> None:
    name = method.name or type(method).__name__
    require_fits(method.largest_matrix(problem), problem.dtype, name, method.when_too_large)


def require_fits(shape: tuple[int, int], dtype: DTypeLike, subject: str, instead: str) -> None:
    """Raise if a dense matrix of this shape is past the limit of all dense methods."""
    entry = np.dtype(dtype).itemsize
    if (size := math.prod(shape) * entry) > _LARGEST_MATRIX_BYTES:
        order = math.isqrt(_LARGEST_MATRIX_BYTES // entry)
        raise ValueError(
            f"{subject} would form a dense {shape[0]:,} x {shape[1]:,} matrix of "
            f"{size / 2**30:,.1f} GiB. The limit is {_LARGEST_MATRIX_BYTES // 2**30} GiB, which is "
            f"{order:,} x {order:,} in {np.dtype(dtype)}. Use {instead}."
        )


def find(name: str, problem: Form) -> type[Method]:
    """The class called `name` that solves this kind of problem."""
    names = sorted({method.name for method in CATALOGUE})
    if name not in names:
        close = difflib.get_close_matches(name.lower().replace("-", "_"), names, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        if name.lower() in ("adam", "adamw", "sgd"):
            hint = f" Pass the Optax optimiser itself: method=optax.{name.lower()}(1e-3)."
        raise ValueError(f"There is no method {name!r}.{hint} {_alternatives(problem)}")
    return suitable([method for method in CATALOGUE if method.name == name], problem)


def suitable(namesakes: Sequence[type[Method]], problem: Form) -> type[Method]:
    for method in namesakes:
        if problem.kind in method.solves:
            return method
    raise _unsuitable(namesakes[0].name, problem)


def require_options(given: Iterable[str], methods: Sequence[type[Method]], subject: str) -> None:
    """Raise if an option belongs to none of the methods."""
    fields = [field for method in methods for field in dataclasses.fields(method)]  # type: ignore[arg-type]
    known = {field.name for field in fields if field.init}
    if unknown := sorted(set(given) - known):
        raise TypeError(
            f"{subject} has no option {unknown[0]!r}. It has: {', '.join(sorted(known)) or 'none'}."
            " tol and max_steps go to the call."
        )


def _unsuitable(name: str, problem: Form) -> ValueError:
    return ValueError(f"{name} cannot solve a {problem.kind} problem. {_alternatives(problem)}")


def _alternatives(problem: Form) -> str:
    names = sorted({method.name for method in CATALOGUE if problem.kind in method.solves})
    return f"Methods for a {problem.kind} problem: {', '.join(names)}."
