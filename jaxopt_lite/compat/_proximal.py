"""The solvers that take proximal, projected or mirror steps."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Self

import jax
from jax import Array
from jax.tree_util import Partial

import jaxopt_lite as jl
from jaxopt_lite.compat._minimizer import Minimizer
from jaxopt_lite.compat._objective import Mirrored, Objective
from jaxopt_lite.compat._protocol import Task, options
from jaxopt_lite.compat._rules import Restated, gradient_norm, move_norm
from jaxopt_lite.compat._stepping import SEARCH_TRIALS, searches
from jaxopt_lite.compat._types import Arg, Args, Function, StepSize
from jaxopt_lite.compat.prox import prox_none
from jaxopt_lite.compat.tree_util import tree_add_scalar_mul, tree_sub
from jaxopt_lite.core import PyTree, Scalar
from jaxopt_lite.methods.minimization.composite.distances import Euclidean
from jaxopt_lite.methods.minimization.composite.mirror_descent import MirrorDescent as MirrorMethod
from jaxopt_lite.methods.minimization.composite.scheduled import with_step_size
from jaxopt_lite.problems.functions import call_of
from jaxopt_lite.problems.minimization.form import Minimization


@options
class _ForwardBackward(Minimizer):
    _: KW_ONLY
    value_and_grad: bool | Function = False
    has_aux: bool = False
    stepsize: StepSize = 0.0
    maxiter: int = 500
    tol: Scalar = 1e-3
    acceleration: bool = True
    maxls: int = 15
    decrease_factor: float = 0.5

    def _stand_in(self, params: PyTree) -> tuple[Minimizer, Args]:
        stepsize, acceleration = self.stepsize, self.acceleration
        return GradientDescent(lambda x: 0.0, stepsize=stepsize, acceleration=acceleration), ()

    def _task_for(self, params: PyTree, objective: Objective) -> Task:
        problem = Restated(objective, Partial(gradient_norm))
        # With a given step there are no restarts, so that the iterates are those of the textbook.
        adapts = searches(self.stepsize)
        method = jl.fista(restart=adapts) if self.acceleration else jl.proximal_gradient()
        if adapts:
            return Task(problem, method, params, SEARCH_TRIALS)
        return Task(problem, with_step_size(method, self.stepsize), params)


@options
class ProximalGradient(_ForwardBackward):
    """`jl.fista`, or without `acceleration` `jl.proximal_gradient`, until ‖x⁺ − x‖₂ / t ≤ `tol`.

    Call it as `run(init_params, hyperparams_prox, *args)`. `prox(x, hyperparams_prox, t)` is any
    function, such as those of `compat.prox`. A positive `stepsize`, or a schedule, fixes t.

    Examples:
        >>> from jaxopt_lite import compat as jaxopt
        >>> solver = jaxopt.ProximalGradient(lambda x: (x - 2) ** 2, jaxopt.prox.prox_lasso)
        >>> print(solver.run(0.0, hyperparams_prox=1.0).params.round(2))
        1.5
    """

    prox: Function = prox_none

    def _task(self, params: PyTree, /, hyperparams_prox: Arg, *args: Arg, **kwargs: Arg) -> Task:
        prox = self.prox
        operator = call_of(lambda x, step, hyper: prox(x, hyper, step), (hyperparams_prox,))
        smooth = self._smooth(args, kwargs)
        return self._task_for(params, Objective(smooth, None if prox is prox_none else operator))

    def optimality_fun(
        self, params: PyTree, /, hyperparams_prox: Arg, *args: Arg, **kwargs: Arg
    ) -> PyTree:
        """The move of a proximal gradient step of size one."""
        target = tree_sub(params, self._gradient(params, args, kwargs))
        return tree_sub(self.prox(target, hyperparams_prox, 1.0), params)


@options
class GradientDescent(ProximalGradient):
    """`ProximalGradient` without its hyperparameters: `run(init_params, *args)`."""

    def _task(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> Task:
        return super()._task(params, None, *args, **kwargs)

    def optimality_fun(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> PyTree:
        """The gradient."""
        return self._gradient(params, args, kwargs)


@options
class ProjectedGradient(_ForwardBackward):
    """`ProximalGradient` for a set, given by `projection(x, hyperparams_proj)`."""

    projection: Function

    def _task(
        self, params: PyTree, /, hyperparams_proj: Arg = None, *args: Arg, **kwargs: Arg
    ) -> Task:
        projection = self.projection
        operator = call_of(lambda x, step, hyper: projection(x, hyper), (hyperparams_proj,))
        return self._task_for(params, Objective(self._smooth(args, kwargs), operator))

    def optimality_fun(
        self, params: PyTree, /, hyperparams_proj: Arg = None, *args: Arg, **kwargs: Arg
    ) -> PyTree:
        """The move of a projected gradient step of size one."""
        target = tree_sub(params, self._gradient(params, args, kwargs))
        return tree_sub(self.projection(target, hyperparams_proj), params)


class _GivenGeometry(Euclidean):
    def step(self, problem: Minimization, x: Array, gradient: Array, step_size: Array) -> Array:
        assert isinstance(problem, Mirrored)
        return problem.move(x, gradient, step_size)


class _GivenMirror(MirrorMethod):
    def specialise(self, problem: Minimization) -> Self:
        return super().specialise(problem).replace(geometry=_GivenGeometry())


@options
class MirrorDescent(Minimizer):
    """`jl.mirror_descent`, until ‖x⁺ − x‖₂ / t ≤ `tol`.

    A step is `projection_grad(x, gradient, t, hyperparams_proj)`, and `stepsize` gives t, as a
    number or a schedule. Call it as `run(init_params, hyperparams_proj, *args)`.
    """

    projection_grad: Function
    stepsize: StepSize
    maxiter: int = 500
    tol: Scalar = 1e-2
    _: KW_ONLY
    has_aux: bool = False

    @staticmethod
    def make_projection_grad(
        projection: Function, mapping_fun: Callable[[PyTree], PyTree]
    ) -> Function:
        """The step `projection(mapping_fun(x) − t·gradient, hyperparams_proj)`."""
        return lambda x, gradient, stepsize, hyperparams_proj: projection(
            tree_add_scalar_mul(mapping_fun(x), -stepsize, gradient), hyperparams_proj
        )

    def _stand_in(self, params: PyTree) -> tuple[Minimizer, Args]:
        return MirrorDescent(lambda x: 0.0, lambda x, *_: x, self.stepsize), ()

    def _task(
        self, params: PyTree, /, hyperparams_proj: Arg = None, *args: Arg, **kwargs: Arg
    ) -> Task:
        move = self.projection_grad
        operator = call_of(lambda *inputs: move(*inputs), (hyperparams_proj,))
        objective = Objective(self._smooth(args, kwargs), operator, "mirror")
        method = with_step_size(_GivenMirror(), self.stepsize)
        return Task(Restated(objective, Partial(gradient_norm)), method, params)

    def optimality_fun(
        self, params: PyTree, /, hyperparams_proj: Arg = None, *args: Arg, **kwargs: Arg
    ) -> PyTree:
        """The move of a step of size one."""
        gradient = self._gradient(params, args, kwargs)
        return tree_sub(self.projection_grad(params, gradient, 1.0, hyperparams_proj), params)


@options
class BlockCoordinateDescent(Minimizer):
    """`jl.coordinate_descent` over the rows of x, until a sweep moves x by at most `tol`.

    `block_prox(row, hyperparams_prox, t)` acts on one row, and `fun` may be any smooth function.
    Call it as `run(init_params, hyperparams_prox, *args)`.
    """

    block_prox: Callable[..., Array]
    maxiter: int = 500
    tol: Scalar = 1e-4

    def _task(self, params: Array, /, hyperparams_prox: Arg, *args: Arg, **kwargs: Arg) -> Task:
        prox = jax.vmap(self.block_prox, (0, None, None))
        operator = call_of(lambda x, step, hyper: prox(x, hyper, step), (hyperparams_prox,))
        objective = Objective(self._smooth(args, kwargs), operator)
        method = jl.coordinate_descent(blocks=math.prod(params.shape[1:]))
        return Task(Restated(objective, Partial(move_norm, 2)), method, params)

    def optimality_fun(
        self, params: Array, /, hyperparams_prox: Arg, *args: Arg, **kwargs: Arg
    ) -> Array:
        """The move of a proximal gradient step of size one."""
        target = params - self._gradient(params, args, kwargs)
        return jax.vmap(lambda row: self.block_prox(row, hyperparams_prox, 1.0))(target) - params
