"""SciPy's minimisers by name. Our methods run in their place, so they work under `jit`."""

import contextlib
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

import jaxopt_lite as jl
from jaxopt_lite.compat._minimizer import HasBounds, HasObjective
from jaxopt_lite.compat._objective import Objective
from jaxopt_lite.compat._protocol import floats, options
from jaxopt_lite.compat._types import Arg, Args, Bounds, Function, Kwargs, OptStep
from jaxopt_lite.core import PyTree, Scalar
from jaxopt_lite.engine import State

# Without constraints, SLSQP is BFGS within bounds.
_METHODS = {
    "l-bfgs-b": "lbfgs",
    "bfgs": "bfgs",
    "slsqp": "bfgs",
    "cg": "nonlinear_cg",
    "newton-cg": "newton_cg",
    "tnc": "newton_cg",
    "trust-constr": "trust_region",
    "nelder-mead": "nelder_mead",
}
# These methods stop on the gradient; their other tolerances only let SciPy give up sooner.
_GRADIENT_TESTS = ("l-bfgs-b", "bfgs", "cg", "tnc", "trust-constr")
_SCIPY_GTOL = 1e-5
_TOLERANCES = ("gtol", "ftol", "xtol", "xatol", "fatol", "xrtol")
_BUDGETS = ("maxfun", "maxfev")
_INTERNAL = (
    *("maxcor", "maxls", "c1", "c2", "eps", "finite_diff_rel_step", "adaptive", "hess_inv0"),
    *("maxCGit", "eta", "stepmx", "initial_tr_radius", "disp", "iprint", "verbose", "return_all"),
)


class ScipyMinimizeInfo(NamedTuple):
    """`status` is a `jl.Status` code. `hess_inv` is the estimate of `"BFGS"`, and else `None`."""

    fun_val: Array
    success: Array
    status: Array
    iter_num: Array
    hess_inv: Array | None
    num_fun_eval: Array
    num_jac_eval: Array
    num_hess_eval: Array


@options
class ScipyMinimize(HasObjective):
    """`jl.minimize` with the method that matches SciPy's, until `optimality` ≤ `tol` or `gtol`.

    `callback(x)` is called after each step, which it can end with `StopIteration`; the steps then
    run in a Python loop, so not under `jit`.
    """

    method: str | None = None
    _: KW_ONLY
    fun: Function = None  # type: ignore[assignment]
    callback: Callable[[PyTree], object] | None = None
    tol: Scalar | None = None
    options: Kwargs | None = None
    maxiter: int = 500
    value_and_grad: bool | Function = False
    has_aux: bool = False
    dtype: DTypeLike | None = None

    def __post_init__(self) -> None:
        if self.method is not None and str(self.method).lower() not in _METHODS:
            raise NotImplementedError(
                f"method={self.method!r} is not supported; choose from {', '.join(_METHODS)}."
            )
        for name in self.options or ():
            if name not in (*_TOLERANCES, *_BUDGETS, *_INTERNAL):
                hint = "pass it to the constructor" if name == "maxiter" else "leave it out"
                raise NotImplementedError(f"options[{name!r}] is not supported; {hint}.")

    def run(self, init_params: PyTree, *args: Arg, **kwargs: Arg) -> OptStep:
        """Minimise from `init_params`."""
        params, info = self._minimize(init_params, None, args, kwargs)
        return OptStep(self._with_custom_solve(params, args, kwargs), info)

    def _minimize(self, params: PyTree, bounds: Bounds, args: Args, kwargs: Kwargs) -> OptStep:
        name = (self.method or ("bfgs" if bounds is None else "l-bfgs-b")).lower()
        given = self.options or {}
        keywords = {"memory": given["maxcor"]} if name == "l-bfgs-b" and "maxcor" in given else {}
        method = getattr(jl, _METHODS[name])(**keywords)
        if name in _GRADIENT_TESTS:
            tol = given.get("gtol", _SCIPY_GTOL if self.tol is None else self.tol)
        else:
            tol = min((given[key] for key in _TOLERANCES if key in given), default=self.tol)
        limit = min([self.maxiter, *(given[key] for key in _BUDGETS if key in given)])

        args, kwargs = self._traced((args, kwargs))
        problem, x = Objective(self._smooth(args, kwargs, bounds)), floats(params)
        if self.callback is None:
            solution = jl.solve(problem, x, method=method, tol=tol, max_steps=limit)
            result: jl.Solution | State = solution
        else:
            result = self._iterate(jax.lax.stop_gradient((problem, x)), method, tol, limit)
            solution = jl.solve(problem, result.x, method=method, tol=tol, max_steps=0)
        inner = getattr(result, "state", result).inner
        info = ScipyMinimizeInfo(
            solution.value,
            solution.success,
            solution.status,
            result.steps,
            inner.memory.matrix if name == "bfgs" and bounds is None else None,
            result.evaluations,
            result.evaluations,
            jnp.zeros_like(result.steps),
        )
        return OptStep(solution.x, info)

    def _iterate(
        self, start: tuple[Objective, PyTree], method: jl.Method, tol: Scalar | None, limit: int
    ) -> State:
        """Step in Python, and show each new x to `callback`."""
        assert self.callback is not None
        state = method.init(*start, tol=tol)
        with contextlib.suppress(StopIteration):
            while state.running and (steps := state.steps) < limit:
                state = method.update(start[0], state)
                if state.steps > steps:
                    self.callback(state.x)
        return state


@options
class ScipyBoundedMinimize(HasBounds, ScipyMinimize):
    """`ScipyMinimize` within bounds: `run(init_params, (lower, upper), *args)`."""

    def run(self, init_params: PyTree, bounds: Bounds, *args: Arg, **kwargs: Arg) -> OptStep:
        """Minimise from `init_params`."""
        params, info = self._minimize(init_params, bounds, args, kwargs)
        return OptStep(self._with_custom_solve(params, (bounds, *args), kwargs), info)
