"""What the solvers that minimise a function share."""

from collections.abc import Callable

import jax
from jax import Array

from jaxopt_lite.compat._objective import Extras
from jaxopt_lite.compat._protocol import IterativeSolver, Solver, options
from jaxopt_lite.compat._types import Arg, Args, Bounds, Function, Kwargs
from jaxopt_lite.compat.projection import projection_box
from jaxopt_lite.compat.tree_util import tree_sub
from jaxopt_lite.core import PyTree
from jaxopt_lite.problems.problem import Problem


class HasObjective(Solver):
    """Reads the options `fun`, `has_aux` and `value_and_grad`."""

    fun: Function

    def _function(self) -> Callable[..., tuple[Array, Extras]]:
        fun, has_aux = self.fun, getattr(self, "has_aux", False)
        supplied = getattr(self, "value_and_grad", False)
        if callable(supplied):
            fun = supplied

        def function(x: PyTree, args: Args, kwargs: Kwargs) -> tuple[Array, Extras]:
            result, gradient, aux = fun(x, *args, **kwargs), None, None
            if supplied:
                result, gradient = result
            if has_aux:
                result, aux = result
            return result, Extras(aux, gradient)

        return function

    def _smooth(self, args: Args, kwargs: Kwargs, bounds: Bounds = None) -> Problem:
        bounds = None if bounds is None else tuple(bounds)
        return Problem(self._function(), (args, kwargs), bounds=bounds, has_aux=True)

    def _evaluate(self, x: PyTree, args: Args, kwargs: Kwargs) -> tuple[Array, Extras]:
        """The value, with `aux` and the gradient."""
        if getattr(self, "value_and_grad", False):
            return self._function()(x, args, kwargs)
        differentiate = jax.value_and_grad(self._function(), has_aux=True)
        (value, extras), gradient = differentiate(x, args, kwargs)
        return value, extras._replace(gradient=gradient)

    def _gradient(self, x: PyTree, args: Args, kwargs: Kwargs) -> PyTree:
        return self._evaluate(x, args, kwargs)[1].gradient

    def optimality_fun(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> PyTree:
        """The gradient."""
        return self._gradient(params, args, kwargs)


class HasBounds(HasObjective):
    def optimality_fun(
        self, params: PyTree, /, bounds: Bounds, *args: Arg, **kwargs: Arg
    ) -> PyTree:
        """The move of a projected gradient step of size one."""
        return box_residual(params, self._gradient(params, args, kwargs), bounds)


@options
class Minimizer(HasObjective, IterativeSolver):
    fun: Function


def box_residual(x: PyTree, gradient: PyTree, bounds: Bounds) -> PyTree:
    """The move of a projected gradient step of size one; without bounds, the gradient."""
    if bounds is None:
        return gradient
    return tree_sub(projection_box(tree_sub(x, gradient), bounds), x)
