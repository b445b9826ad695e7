"""What all solvers share: their options, and `run`, `init_state` and `update`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.api.solve import solve
from jaxopt_lite.compat import _stepping
from jaxopt_lite.compat._rules import Restated, starting_from, state_fields
from jaxopt_lite.compat._types import Arg, Args, Function, Kwargs, OptaxState, OptStep, State
from jaxopt_lite.compat.implicit_diff import attach, is_custom
from jaxopt_lite.compat.tree_util import tree_l2_norm
from jaxopt_lite.core import PyTree, Scalar, Status, UserValue, as_floats, defaults, first_status
from jaxopt_lite.engine import Method, Multipliers
from jaxopt_lite.engine.catalogue import choose
from jaxopt_lite.engine.state import State as EngineState
from jaxopt_lite.tracing import Mixed

_Class = TypeVar("_Class", bound=type)
_Result = TypeVar("_Result")
_SolverState = State | OptaxState


class Task(NamedTuple):
    """One call of a solver, in our terms."""

    problem: Restated
    method: Method
    start: PyTree
    trials: int = 1  # the most that one `update` may need
    restore: Callable[[PyTree, Multipliers], PyTree] = lambda x, multipliers: x
    stride: int = 1  # how many of JAXopt's iterations one of our steps stands for


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field,))
def options(cls: _Class) -> _Class:
    """Make a solver's annotated attributes the arguments of its constructor."""
    dataclasses.dataclass(cls, eq=False)
    # Packages check their users' options against `inspect.getfullargspec(cls).args`.
    constructor = vars(cls)["__init__"]
    signature = inspect.signature(constructor)
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    listed = [parameter.replace(kind=kind) for parameter in signature.parameters.values()]
    constructor.__signature__ = signature.replace(parameters=listed)
    return cls


def floats(params: PyTree) -> PyTree:
    """Floating arrays in the same structure: here a list of numbers stays a list."""
    return jax.tree.map(functools.partial(as_floats, name="init_params"), params)


@options
class Solver:
    """The base of all solvers."""

    _: dataclasses.KW_ONLY
    implicit_diff_solve: Function | None = None
    jit: bool = True

    def __post_init__(self) -> None:
        """Check the options."""

    def optimality_fun(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> PyTree:
        """A pytree that is zero at a solution."""
        raise NotImplementedError

    def l2_optimality_error(self, params: PyTree, *args: Arg, **kwargs: Arg) -> Array:
        """The Euclidean norm of `optimality_fun`, which is zero at a solution."""
        return tree_l2_norm(self.optimality_fun(params, *args, **kwargs))

    def _traced(self, tree: PyTree) -> PyTree:
        """With `jit`, integers are data, so that a new one does not recompile."""
        if not self.jit:
            return tree
        return jax.tree.map(lambda leaf: jnp.asarray(leaf) if type(leaf) is int else leaf, tree)

    def _with_custom_solve(self, params: PyTree, args: Args, kwargs: Kwargs) -> PyTree:
        """Give `params` the derivative that the user's `implicit_diff_solve` finds, if any."""
        if not is_custom(linear_solve := self.implicit_diff_solve):
            return params
        return attach(lambda x: self.optimality_fun(x, *args, **kwargs), params, linear_solve)


class _Limits:
    """Each solver makes these options, in JAXopt's order and with its own defaults."""

    maxiter: int
    tol: Scalar


@options
class IterativeSolver(Solver, _Limits):
    """The base of solvers that also have `init_state` and `update`."""

    _: dataclasses.KW_ONLY
    implicit_diff: bool = True
    unroll: str | bool = "auto"
    verbose: bool | int = False

    def _task(self, params: PyTree, /, *args: Arg, **kwargs: Arg) -> Task:
        raise NotImplementedError

    def _tolerance(self) -> Scalar:
        return max(self.tol, 0.0) if isinstance(self.tol, int | float) else self.tol

    def _public_state(self, state: State) -> _SolverState:
        """The state as the user sees it."""
        return state

    def run(self, init_params: PyTree, *args: Arg, **kwargs: Arg) -> OptStep:
        """Step from `init_params`, or from an earlier `OptStep`, until `tol` or `maxiter`."""
        args, kwargs = self._traced((args, kwargs))
        params, earlier = init_params if isinstance(init_params, OptStep) else (init_params, None)
        task = self._task(floats(params), *args, **kwargs)
        solution = solve(
            task.problem,
            task.start,
            method=task.method,
            tol=self._tolerance(),
            max_steps=-(-self.maxiter // task.stride),
            diff="implicit" if self.implicit_diff else "unrolled",
            warm_start=earlier and starting_from(task.start, Multipliers(), earlier),
        )
        steps = solution.steps
        if task.stride > 1:
            steps = jnp.minimum(task.stride * steps, jnp.int32(self.maxiter))
        steps = steps if earlier is None else earlier.iter_num + steps
        state = self._state(solution.state, steps, solution.evaluations, solution.aux)
        params = task.restore(solution.x, solution.multipliers)
        if self.implicit_diff:
            params = self._with_custom_solve(params, args, kwargs)
        return self._logged(params, self._public_state(state._replace(**solution.details or {})))

    def init_state(self, init_params: PyTree, *args: Arg, **kwargs: Arg) -> _SolverState:
        """The state for the first `update`."""
        if isinstance(init_params, OptStep):
            return init_params.state
        return self._call(type(self)._init_state, init_params, args, kwargs)

    def update(self, params: PyTree, state: _SolverState, *args: Arg, **kwargs: Arg) -> OptStep:
        """One step from `params`. The arguments may differ from call to call."""
        params = params.params if isinstance(params, OptStep) else params
        return self._logged(*self._call(type(self)._step, params, state, args, kwargs))

    def _init_state(self, params: PyTree, args: Args, kwargs: Kwargs) -> _SolverState:
        stand_in = None if getattr(self, "has_aux", False) else self._stand_in(params)
        if stand_in is None:
            return self._step(params, None, args, kwargs).state
        solver, placeholders = stand_in
        state = solver._step(params, None, placeholders, {}).state
        error, value = jax.tree.map(lambda v: jnp.full_like(v, jnp.inf), (state.error, state.value))
        return state._replace(error=error, value=value, status=first_status())

    def _stand_in(self, params: PyTree) -> tuple["IterativeSolver", Args] | None:
        """A solver, with its arguments, whose first state has the shapes of this one's.

        Some of JAXopt's solvers ignore the arguments of `init_state`, so callers leave them out.
        """
        return None

    @defaults()
    def _step(self, params: PyTree, earlier: State | None, args: Args, kwargs: Kwargs) -> OptStep:
        """The step from `earlier`, or without it the start."""
        task = self._task(floats(params), *args, **kwargs)
        form, guess = task.problem.bind(task.start)
        method = choose(task.method, form)
        now = _stepping.first_state(form, method, guess)
        steps, evaluations = jnp.int32(0), now.evaluations
        if earlier is not None:
            now = _stepping.resume(form, method, now, earlier.inner, earlier.iter_num > 0)
            reversible = self.unroll is True or not (self.implicit_diff and self.jit)
            now = _stepping.one_step(form, method, now, task.trials, reversible)
            steps, evaluations = earlier.iter_num + 1, earlier.num_fun_eval + now.evaluations
        solved = now.optimality <= self._tolerance()
        now = now.replace(status=jnp.where(solved, jnp.int32(Status.CONVERGED), now.status))
        point = now.inner.point
        form, z = form.unknowns(point, now.measure)
        outputs = form.outputs(z, point, now.status)
        state = self._state(now, steps, evaluations, outputs.aux)
        state = state._replace(**state_fields(form, point))
        return OptStep(task.restore(outputs.x, outputs.multipliers), self._public_state(state))

    def _state(self, now: EngineState, steps: Array, evaluations: Array, aux: PyTree) -> State:
        # The engine keeps the last finite point, where JAXopt's NaN would have shown the failure.
        error = jnp.where(now.status == int(Status.NONFINITE), jnp.nan, now.optimality)
        inner = _stepping.without_stale_gradient(now.inner)
        return State(steps, error, now.status, evaluations, inner, aux)

    def _logged(self, params: PyTree, state: _SolverState) -> OptStep:
        if self.verbose:
            line = type(self).__name__ + ": iteration {}, error {}"
            jax.debug.print(line, state.iter_num, state.error)
        return OptStep(params, state)

    def _call(self, function: Callable[..., _Result], *inputs: Arg) -> _Result:
        if not self.jit:
            return function(self, *inputs)
        if "_compiled" not in vars(self):
            vars(self)["_compiled"] = jax.jit(
                lambda function, inputs: function(self, *inputs.tree), static_argnums=0
            )
        return vars(self)["_compiled"](function, Mixed.of(self._traced(inputs)))

    def __setattr__(self, name: str, value: UserValue) -> None:
        vars(self).pop("_compiled", None)  # It holds the old options.
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, UserValue]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}
