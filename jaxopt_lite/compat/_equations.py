"""The solvers for roots and fixed points."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY, field
from typing import cast

from jax.tree_util import Partial

import jaxopt_lite as jl
from jaxopt_lite.compat._protocol import IterativeSolver, Task, options
from jaxopt_lite.compat._rules import Restated, residual_norm
from jaxopt_lite.compat._stepping import SEARCH_TRIALS, searches
from jaxopt_lite.compat._types import Arg, Args, Function, Kwargs, OptStep, State, StepSize
from jaxopt_lite.compat.tree_util import tree_sub
from jaxopt_lite.core import PyTree, Scalar, require
from jaxopt_lite.engine import Statement
from jaxopt_lite.methods.minimization.composite.scheduled import with_step_size


@options
class Residuals(IterativeSolver):
    """The base of solvers whose function returns a pytree."""

    _: KW_ONLY
    has_aux: bool = False

    def _rule(self) -> Partial:
        return Partial(residual_norm)

    def _problem(
        self, kind: Callable[..., Statement], fun: Function, args: Args, kwargs: Kwargs
    ) -> Restated:
        def function(x: PyTree, args: Args, kwargs: Kwargs) -> PyTree:
            return fun(x, *args, **kwargs)

        return Restated(kind(function, (args, kwargs), has_aux=self.has_aux), self._rule())

    def _without_aux(self, result: PyTree) -> PyTree:
        return result[0] if self.has_aux else result


@options
class Bisection(Residuals):
    """`jl.bisection` between `lower` and `upper`, until |optimality_fun(x)| ≤ `tol`.

    `check_bracket` raises an error if the signs at the two ends agree. Under `jit`, where that
    cannot be known, `state.status` is `jl.Status.INVALID` instead.
    """

    optimality_fun: Function = field()  # The inherited method is no default.
    lower: Scalar
    upper: Scalar
    maxiter: int = 30
    tol: Scalar = 1e-5
    check_bracket: bool = True

    def run(self, init_params: PyTree = None, *args: Arg, **kwargs: Arg) -> OptStep[State]:
        """Halve the interval until `tol` or `maxiter`. `init_params` is not used."""
        params, state = super().run(None, *args, **kwargs)
        return OptStep(params, self._checked(state))

    def init_state(self, init_params: PyTree = None, *args: Arg, **kwargs: Arg) -> State:
        """The state for the first `update`."""
        return self._checked(cast(State, super().init_state(None, *args, **kwargs)))

    def _checked(self, state: State) -> State:
        if self.check_bracket:
            require(
                state.status != int(jl.Status.INVALID),
                f"optimality_fun has the same sign at lower={self.lower} and upper={self.upper}; "
                "give ends between which it changes sign.",
            )
        return state

    def _task(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> Task:
        kind = functools.partial(jl.RootProblem, bracket=(self.lower, self.upper))
        return Task(self._problem(kind, self.optimality_fun, args, kwargs), jl.bisection(), None)


@options
class Broyden(Residuals):
    """`jl.broyden` on `fun(x) = 0`, until ‖fun(x)‖₂ ≤ `tol`.

    A positive `stepsize`, or a schedule, replaces the line search.
    """

    fun: Function
    _: KW_ONLY
    maxiter: int = 500
    tol: Scalar = 1e-3
    stepsize: StepSize = 0.0
    history_size: int | None = None
    # These tune JAXopt's line search and its first matrix. Ours are the method's own.
    gamma: float = 1.0
    linesearch: str = "backtracking"
    stop_if_linesearch_fails: bool = False
    condition: str = "wolfe"
    maxls: int = 15
    decrease_factor: float = 0.8
    increase_factor: float = 1.5
    max_stepsize: float = 1.0
    min_stepsize: float = 1e-6

    def _task(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> Task:
        problem = self._problem(jl.RootProblem, self.fun, args, kwargs)
        method = jl.broyden(memory=self.history_size) if self.history_size else jl.broyden()
        if searches(self.stepsize):
            return Task(problem, method, params, SEARCH_TRIALS)
        return Task(problem, with_step_size(method, self.stepsize), params)

    def optimality_fun(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> PyTree:
        """The function itself."""
        return self._without_aux(self.fun(params, *args, **kwargs))


@options
class _FixedPoint(Residuals):
    fixed_point_fun: Function

    def optimality_fun(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> PyTree:
        """g(x) − x."""
        return tree_sub(self._without_aux(self.fixed_point_fun(params, *args, **kwargs)), params)


@options
class FixedPointIteration(_FixedPoint):
    """x ← g(x), which is `jl.anderson` with no memory, until ‖g(x) − x‖₂ ≤ `tol`."""

    maxiter: int = 100
    tol: Scalar = 1e-5

    def _stand_in(self, params: PyTree) -> tuple[IterativeSolver, Args]:
        return FixedPointIteration(lambda x: x), ()

    def _task(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> Task:
        problem = self._problem(jl.FixedPointProblem, self.fixed_point_fun, args, kwargs)
        return Task(problem, jl.anderson(memory=0), params)


@options
class AndersonAcceleration(_FixedPoint):
    """`jl.anderson` with `history_size` changes and mixing `beta`, until ‖g(x) − x‖₂ ≤ `tol`.

    `mixing_frequency` and `ridge` steady JAXopt's extrapolation. Ours has its own safeguard.
    """

    history_size: int = 5
    mixing_frequency: int = 1
    beta: Scalar = 1.0
    maxiter: int = 100
    tol: Scalar = 1e-5
    ridge: Scalar = 1e-5

    def _task(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> Task:
        problem = self._problem(jl.FixedPointProblem, self.fixed_point_fun, args, kwargs)
        method = jl.anderson(memory=self.history_size, step_size=self.beta)
        # A rejected extrapolation is followed by a plain step, which is always accepted.
        return Task(problem, method, params, trials=2)
