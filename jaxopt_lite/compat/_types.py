"""The types that solvers take and return."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import PyTree, Scalar, Status, UserValue
from jaxopt_lite.engine import MethodState

Arg: TypeAlias = UserValue  # passed on as it is
Args: TypeAlias = tuple[Arg, ...]
Kwargs: TypeAlias = dict[str, Arg]
Function: TypeAlias = Callable[..., PyTree]
Bounds: TypeAlias = Sequence[PyTree] | None  # (lower, upper)
StepSize: TypeAlias = Scalar | Callable[..., Scalar]  # a number or a schedule
_State = TypeVar("_State")


class OptStep(NamedTuple, Generic[_State]):
    """What `run` and `update` return."""

    params: PyTree
    state: _State


class KKTSolution(NamedTuple):
    """The variables of a quadratic program, and the multipliers of its constraints."""

    primal: PyTree
    dual_eq: PyTree = None
    dual_ineq: PyTree = None


class State(NamedTuple):
    """A solver's state. All fields describe the `params` that came with it.

    Attributes:
        iter_num: The steps so far.
        error: What `tol` bounds; NaN if the solve met NaN or infinity.
        status: A `jl.Status` code, or for `OSQP` and `BoxOSQP` one of their own.
        num_fun_eval: Calls to the function so far.
        inner: The method's own state, which is private.
        aux: The function's second result, with `has_aux=True`.
        value: The objective without any prox term, or the residual of an equation.
        grad: The objective's gradient.
        residual: The residuals of a least-squares problem.
    """

    iter_num: Array
    error: Array
    status: Array
    num_fun_eval: Array
    inner: MethodState
    aux: PyTree = None
    value: PyTree = None
    grad: PyTree = None
    residual: PyTree = None

    @property
    def gradient(self) -> PyTree:
        return self.grad

    @property
    def num_grad_eval(self) -> Array:
        return self.num_fun_eval

    @property
    def failed_linesearch(self) -> Array:
        return self.status == int(Status.STALLED)

    @property
    def stepsize(self) -> Array:
        """The size of the next step of a proximal or mirror method."""
        if hasattr(self.inner, "search"):
            raise AttributeError("A line search keeps no stepsize; compare successive params.")
        return (self.inner.rest if hasattr(self.inner, "rest") else self.inner).step_size

    @property
    def low(self) -> Array:
        """The lower end of `Bisection`'s interval."""
        return jnp.minimum(self.inner.point.x, self.inner.point.other)[0]

    @property
    def high(self) -> Array:
        """The upper end of `Bisection`'s interval."""
        return jnp.maximum(self.inner.point.x, self.inner.point.other)[0]


class OptaxState(NamedTuple):
    """After `update`, `value`, `error` and `aux` belong to the params before the step."""

    iter_num: Array
    value: Array
    error: Array
    internal_state: PyTree
    aux: PyTree
