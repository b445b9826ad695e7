"""What all sets share, and the checks on parameters that terms share with them."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxopt_lite.backend.internals import eval_context
from jaxopt_lite.core import PyTree, Struct, defaults, everywhere, inexact, is_concrete, require
from jaxopt_lite.sets.arithmetic import rounding

Boolean: TypeAlias = bool | np.bool_ | Array  # an array if what it tests is traced
Requirements: TypeAlias = dict[str, Boolean]


class Checked(Struct):
    """Parameters that are checked when built if they are known then, and else at run time."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Users call these from their own code too, under their own rules of promotion.
        for name in vars(cls).keys() & {"project", "prox", "value"}:
            if inspect.isfunction(vars(cls)[name]):
                setattr(cls, name, defaults()(vars(cls)[name]))

    @defaults()
    def __post_init__(self) -> None:
        name = type(self).__name__
        # Step outside any `jit`, so that known parameters give known answers.
        with eval_context() if is_concrete(self) else contextlib.nullcontext():
            for message, holds in self.requirements().items():
                require(holds, f"{name}: {message}")
            if type(self).valid is not Checked.valid:
                require(self.valid(), f"{name}: valid() is false for {self!r}.")

    def requirements(self) -> Requirements:
        """What the parameters must satisfy, as `{error message: whether it holds}`."""
        return {}

    def valid(self) -> Array:
        """Whether the parameters make sense, as a boolean scalar. If not, a solve is `INVALID`."""
        nested = jax.tree.leaves(vars(self), is_leaf=lambda node: isinstance(node, Checked))
        checks = [jnp.all(holds) for holds in self.requirements().values()]
        checks += [part.valid() for part in nested if isinstance(part, Checked)]
        return functools.reduce(jnp.logical_and, checks, jnp.asarray(True))

    @property
    def separable(self) -> bool:
        """Whether it acts on each coordinate alone."""
        return False

    def _intersects(self, lower: PyTree, upper: PyTree) -> Boolean:
        """False if it is known to allow no point between the bounds."""
        return True


class Set(Checked):
    """A closed set, known by its projection: the `domain=` of a problem.

    To write your own, subclass it, annotate the parameters as in a dataclass, and define
    `project`. Solutions are differentiated through `project`. Two more are optional:
    `requirements()` returns `{error message: whether it holds}` for the parameters, and the
    property `separable` says that the set limits each coordinate alone, so it can take `bounds`.

    Examples:
        >>> class at_most(jl.sets.Set):
        ...     limit: float
        ...     def project(self, x):
        ...         return jnp.minimum(x, self.limit)
        >>> print(at_most(1.0).project(jnp.array([0.5, 3.0])))
        [0.5 1. ]
    """

    def project(self, x: PyTree) -> PyTree:
        """The point of the set nearest to `x`, in the structure and dtype of `x`."""
        raise NotImplementedError(f"{type(self).__name__} must define project(x).")


def require_kind(part: object, kind: type, owner: object) -> None:
    if not isinstance(part, kind):
        example = "jl.sets.l2_ball(1.0)" if kind is Set else "jl.prox.l1(0.1)"
        raise TypeError(
            f"{type(owner).__name__} needs a {kind.__name__}, such as {example}, but got {part!r}."
        )


def _each(test: Callable[..., Array], fault: str, parameters: dict[str, PyTree]) -> Requirements:
    return {f"{name} {fault}": everywhere(test, value) for name, value in parameters.items()}


def finite(**parameters: PyTree) -> Requirements:
    fault = "must be finite, but holds NaN or infinity."
    return _each(lambda v: abs(v) < math.inf, fault, parameters)


def at_least_zero(**parameters: PyTree) -> Requirements:
    fault = "must be finite and ≥ 0, but is negative, NaN or infinite."
    return _each(lambda v: (v >= 0) & (v < math.inf), fault, parameters)


def ordered(lower: PyTree, upper: PyTree) -> Requirements:
    return {
        "the set is empty: lower must be ≤ upper everywhere, and neither may be NaN.": everywhere(
            lambda low, high: low <= high, lower, upper
        ),
        "the set is empty: lower holds +inf or NaN.": everywhere(lambda v: v < math.inf, lower),
        "the set is empty: upper holds -inf or NaN.": everywhere(lambda v: v > -math.inf, upper),
    }


def semidefinite(matrix: ArrayLike, name: str) -> Requirements:
    matrix = inexact(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} has shape {matrix.shape}; it must be a square matrix.")
    values = jnp.linalg.eigvalsh(lax.stop_gradient(matrix))
    holds = values[0] >= -rounding(values) * len(values) * values[-1]
    return {f"{name} must be positive semidefinite, but has a negative eigenvalue or NaN.": holds}
