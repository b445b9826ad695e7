"""What the engine needs to know about a method."""

from typing import Any, ClassVar, TypeAlias

from jaxopt_lite.core import Struct
from jaxopt_lite.engine.form import Guess

# Each method has its own types for these, to which it narrows the hooks below.
SolvedForm: TypeAlias = Any  # the subclass of `Form` that it solves
MethodState: TypeAlias = Any  # a `NamedTuple` with the field `point`; see `Method`


class Algorithm(Struct):
    """The part of a `Method` that makes steps. `Method` describes it, and adds the public calls."""

    name: ClassVar[str] = ""
    solves: ClassVar[tuple[str, ...]] = ("smooth",)
    max_steps: ClassVar[int] = 10_000
    patience: ClassVar[int] = 30
    # Whether the current point is always finite, and has the lowest value so far.
    never_worsens: ClassVar[bool] = False
    # For a method that forms a dense matrix, what to use on a problem too large for that.
    when_too_large: ClassVar[str] = ""

    def start(self, problem: SolvedForm, guess: Guess) -> MethodState:
        """The first state. For `minimize`, `guess` is the start as a flat vector."""
        raise NotImplementedError

    def step(self, problem: SolvedForm, state: MethodState) -> MethodState:
        """The next state, at best after one evaluation: loops in here make a batch wait."""
        raise NotImplementedError

    def resume(self, problem: SolvedForm, fresh: MethodState, previous: MethodState) -> MethodState:
        """Add to a `fresh` state what is worth keeping from the last one of an earlier solve."""
        return fresh

    def specialise(self, problem: SolvedForm) -> "Algorithm":
        """The method that runs on `problem`: the place to check options against it."""
        return self

    def largest_matrix(self, problem: SolvedForm) -> tuple[int, int]:
        """The shape of the largest dense matrix that the method forms."""
        return (problem.size, problem.size) if self.when_too_large else (0, 0)
