"""The solvers that search along a direction."""

from dataclasses import KW_ONLY

from jax.tree_util import Partial

import jaxopt_lite as jl
from jaxopt_lite.compat._minimizer import HasBounds, Minimizer
from jaxopt_lite.compat._objective import Objective
from jaxopt_lite.compat._protocol import Task, options
from jaxopt_lite.compat._rules import Restated, gradient_norm, projected_norm
from jaxopt_lite.compat._stepping import SEARCH_TRIALS, searches
from jaxopt_lite.compat._types import Arg, Bounds, Function, StepSize
from jaxopt_lite.core import PyTree, Scalar, require_choice

_FORMULAS = ("polak-ribiere", "fletcher-reeves", "hestenes-stiefel")


@options
class _LineSearchSolver(Minimizer):
    value_and_grad: bool | Function = False
    has_aux: bool = False
    maxiter: int = 500
    tol: Scalar = 1e-3
    # These tune JAXopt's line searches. Ours is the method's own.
    _: KW_ONLY
    linesearch: str = "zoom"
    linesearch_init: str = "increase"
    condition: str | None = None
    maxls: int = 30
    decrease_factor: float | None = None
    increase_factor: float = 1.5
    max_stepsize: float = 1.0
    min_stepsize: float = 1e-6

    def __post_init__(self) -> None:
        require_choice(self.linesearch, "linesearch", ("zoom", "backtracking", "hager-zhang"))

    def _method(self) -> jl.Method:
        raise NotImplementedError

    def _task(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> Task:
        return self._descend(params, self._smooth(args, kwargs), Partial(gradient_norm))

    def _descend(self, params: PyTree, smooth: jl.Problem, rule: Partial) -> Task:
        problem, method = Restated(Objective(smooth), rule), self._method()
        if searches(stepsize := getattr(self, "stepsize", 0)):
            return Task(problem, method, params, SEARCH_TRIALS)
        return Task(problem, method.replace(line_search=jl.line_search.fixed(stepsize)), params)


@options
class BFGS(_LineSearchSolver):
    """`jl.bfgs`, until ‖∇f‖₂ ≤ `tol`. A positive `stepsize`, or a schedule, replaces the search."""

    stepsize: StepSize = 0.0

    def _method(self) -> jl.Method:
        return jl.bfgs()


@options
class LBFGS(_LineSearchSolver):
    """`jl.lbfgs` with `history_size` pairs, until ‖∇f‖₂ ≤ `tol`.

    Examples:
        >>> from jaxopt_lite import compat as jaxopt
        >>> solver = jaxopt.LBFGS(lambda x, a: jnp.cosh(x - a), tol=1e-4)
        >>> print(solver.run(0.0, a=2.0).params.round(2))
        2.0
    """

    stepsize: StepSize = 0.0
    _: KW_ONLY
    history_size: int = 10
    use_gamma: bool = True
    stop_if_linesearch_fails: bool = False

    def _method(self) -> jl.Method:
        return jl.lbfgs(memory=max(self.history_size, 1))


@options
class LBFGSB(HasBounds, LBFGS):
    """`jl.lbfgs` within bounds, until ‖x − clip(x − ∇f)‖∞ ≤ `tol`.

    Call it as `run(init_params, bounds, *args)`, with `bounds=(lower, upper)` or `None`.
    """

    maxiter: int = 50
    _: KW_ONLY
    theta: float = 1.0

    def _task(self, params: PyTree, /, bounds: Bounds, *args: Arg, **kwargs: Arg) -> Task:
        smooth = self._smooth(args, kwargs, bounds)
        return self._descend(params, smooth, Partial(projected_norm))


@options
class NonlinearCG(_LineSearchSolver):
    """`jl.nonlinear_cg` with the formula that `method` names, until ‖∇f‖₂ ≤ `tol`."""

    maxiter: int = 100
    method: str = "polak-ribiere"
    _: KW_ONLY
    increase_factor: float = 1.2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice(self.method, "method", _FORMULAS)

    def _method(self) -> jl.Method:
        return jl.nonlinear_cg(variant=self.method.replace("-", "_"))
