"""An Optax optimiser as a solver."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from jaxopt_lite.compat._minimizer import Minimizer
from jaxopt_lite.compat._objective import Objective
from jaxopt_lite.compat._protocol import Task, options
from jaxopt_lite.compat._rules import Restated, gradient_norm
from jaxopt_lite.compat._types import Arg, Args, Function, Kwargs, OptaxState, OptStep, State
from jaxopt_lite.compat.tree_util import tree_l2_norm
from jaxopt_lite.core import PyTree, Scalar


@options
class OptaxSolver(Minimizer):
    """The Optax optimiser `opt`, until ‖∇f‖₂ ≤ `tol`. Derivatives are unrolled by default.

    `pre_update(params, state, *args)` may change the params and the state before each `update`.
    """

    opt: optax.GradientTransformation
    value_and_grad: bool | Function = False
    pre_update: Callable[..., tuple[PyTree, OptaxState]] | None = None
    maxiter: int = 500
    tol: Scalar = 1e-3
    _: KW_ONLY
    has_aux: bool = False
    implicit_diff: bool = False

    def _task(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> Task:
        if self.pre_update is not None:
            raise NotImplementedError(
                "run does not support pre_update; call update in a loop, or run_iterator."
            )
        objective = Objective(self._smooth(args, kwargs))
        optimizer = optax.GradientTransformation(
            self.opt.init, lambda gradient, state, x: self.opt.update(gradient, state, x)
        )
        return Task(Restated(objective, Partial(gradient_norm)), optimizer, params)

    def _public_state(self, state: State) -> OptaxState:
        opt_state = state.inner.updater.optimizer
        return OptaxState(state.iter_num, state.value, state.error, opt_state, state.aux)

    def run_iterator(
        self, init_params: PyTree, iterator: Iterator[PyTree], *args: Arg, **kwargs: Arg
    ) -> OptStep:
        """Start the state on the first batch, then update on `maxiter` more, passed as `data`."""
        state = self.init_state(init_params, *args, **kwargs, data=next(iterator))
        step = OptStep(init_params, state)
        for batch in itertools.islice(iterator, self.maxiter):
            step = self.update(*step, *args, **kwargs, data=batch)
        return step

    # Optax works on pytrees already, so single steps skip the flat form and its copies.

    def _init_state(self, params: PyTree, args: Args, kwargs: Kwargs) -> OptaxState:
        value, extras = self._function()(params, args, kwargs)
        error = jnp.full_like(tree_l2_norm(params), jnp.inf)
        value = jnp.full_like(value, jnp.inf)
        return OptaxState(jnp.int32(0), value, error, self.opt.init(params), extras.aux)

    def _step(self, params: PyTree, state: OptaxState, args: Args, kwargs: Kwargs) -> OptStep:  # type: ignore[override]
        if self.pre_update is not None:
            params, state = self.pre_update(params, state, *args, **kwargs)
        value, (aux, gradient) = self._evaluate(params, args, kwargs)
        updates, opt_state = self.opt.update(gradient, state.internal_state, params)
        error = jax.lax.stop_gradient(tree_l2_norm(gradient)).astype(state.error.dtype)
        state = OptaxState(state.iter_num + 1, value, error, opt_state, aux)
        return OptStep(optax.apply_updates(params, updates), state)
