"""The solvers for least squares."""

from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

import jaxopt_lite as jl
from jaxopt_lite.compat._equations import Residuals
from jaxopt_lite.compat._protocol import Task, options
from jaxopt_lite.compat._rules import gradient_norm, gradient_or_step, newton_step_norm
from jaxopt_lite.compat._stepping import FEW_TRIALS
from jaxopt_lite.compat._types import Arg, Function, State
from jaxopt_lite.compat.tree_util import tree_l2_norm
from jaxopt_lite.core import PyTree, Scalar, require_choice


@options
class _LeastSquares(Residuals):
    residual_fun: Function
    maxiter: int = 30

    def optimality_fun(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> PyTree:
        """Jᵀr, the gradient of ½‖r‖²."""

        def value(x: PyTree) -> jax.Array:
            residuals = self._without_aux(self.residual_fun(x, *args, **kwargs))
            return tree_l2_norm(residuals, squared=True) / 2

        return jax.grad(value)(params)


@options
class GaussNewton(_LeastSquares):
    """`jl.gauss_newton` on ½‖residual_fun(x)‖², until the full step is no longer than `tol`."""

    tol: Scalar = 1e-5

    def _rule(self) -> Partial:
        return Partial(newton_step_norm)

    def _task(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> Task:
        problem = self._problem(jl.LeastSquaresProblem, self.residual_fun, args, kwargs)
        return Task(problem, jl.gauss_newton(), params, FEW_TRIALS)


@options
class LevenbergMarquardt(_LeastSquares):
    """`jl.levenberg_marquardt` on ½‖residual_fun(x)‖², until ‖Jᵀr‖₂ ≤ `tol`.

    With `stop_criterion="madsen-nielsen"` it stops instead when ‖Jᵀr‖∞ ≤ `gtol`, or after a step
    that is shorter than `xtol`·‖x‖.
    """

    damping_parameter: Scalar = 1e-6  # JAXopt's first damping. Ours is the method's own.
    stop_criterion: str = "grad-l2-norm"
    tol: Scalar = 1e-3
    xtol: Scalar = 1e-3
    gtol: Scalar = 1e-3
    _: KW_ONLY
    # But for `jac_fun`, these choose how JAXopt finds its steps.
    solver: str | Function | None = None
    geodesic: bool = False
    jac_fun: Function | None = None
    materialize_jac: bool = False

    def __post_init__(self) -> None:
        require_choice(self.stop_criterion, "stop_criterion", ("grad-l2-norm", "madsen-nielsen"))
        if self.jac_fun is not None:
            raise NotImplementedError(
                "jac_fun is not supported: the Jacobian comes from autodiff. Leave it out, and "
                "give residual_fun a jax.custom_jvp if JAX cannot differentiate it."
            )

    @property
    def _has_two_tests(self) -> bool:
        return self.stop_criterion == "madsen-nielsen"

    def _tolerance(self) -> Scalar:
        return 0.0 if self._has_two_tests else super()._tolerance()

    def _rule(self) -> Partial:
        if self._has_two_tests:
            return Partial(gradient_or_step, self.gtol, self.xtol)
        return Partial(gradient_norm)

    def _task(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> Task:
        problem = self._problem(jl.LeastSquaresProblem, self.residual_fun, args, kwargs)
        return Task(problem, jl.levenberg_marquardt(), params)

    def _public_state(self, state: State) -> State:
        if not self._has_two_tests:
            return state
        error = tree_l2_norm(state.grad).astype(state.error.dtype)
        return state._replace(error=jnp.where(jnp.isnan(state.error), jnp.nan, error))
