"""The types of the arguments that JAXopt's solvers take."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from jaxopt_lite.core import PyTree, Scalar, UserValue

Arg: TypeAlias = UserValue  # passed on as it is
Args: TypeAlias = tuple[Arg, ...]
Kwargs: TypeAlias = dict[str, Arg]
Function: TypeAlias = Callable[..., PyTree]
Bounds: TypeAlias = Sequence[PyTree] | None  # (lower, upper)
StepSize: TypeAlias = Scalar | Callable[..., Scalar]  # a number or a schedule
