"""Any method on any problem: bind, loop, verify, attach derivatives."""

import functools
from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.backend import batching
from jaxopt_lite.backend.loop import Loop
from jaxopt_lite.core import PyTree, Scalar, Status, UserValue, as_floats, control, defaults
from jaxopt_lite.core.checks import is_concrete, require
from jaxopt_lite.engine import derivatives, progress
from jaxopt_lite.engine.algorithm import Algorithm
from jaxopt_lite.engine.catalogue import choose
from jaxopt_lite.engine.form import Form, Guess, Statement
from jaxopt_lite.engine.solution import Solution, Trace
from jaxopt_lite.engine.state import State, WarmStart, advance, begin, conclude
from jaxopt_lite.tracing import Closure, closures_in, effects, is_closure
from jaxopt_lite.tracing.capture import is_staged
from jaxopt_lite.tracing.fingerprint import fingerprint

_MOST_STEPS = np.iinfo(np.int32).max
# A trace keeps the iterates of problems up to this size.
_TRACED_VARIABLES = 1000
# The most numbers in one problem's trace, and the most steps for which checkpoints are kept.
_TRACED_NUMBERS, _UNROLLED_STEPS = 10**8, 10**7
# An unrolled loop needs a fixed length: this many trials for each step, and some for the first.
_TRIALS_PER_STEP, _SPARE_TRIALS = 8, 64

Result = TypeVar("Result", State, Solution)


class Options(TypedDict, total=False):
    """The keywords that every call shares; `solve` describes them."""

    method: UserValue  # a `Method`, its name, an Optax optimiser or a user's own object
    tol: Scalar | None
    max_steps: int | Array | None
    warm_start: Solution | None
    diff: Literal["implicit", "unrolled"]
    trace: bool
    progress: bool
    throw: bool


class _Settings(NamedTuple):
    """What shapes the compiled program, besides the problem and the method."""

    trace_steps: int | None
    unrolled_steps: int | None
    bar: progress.Bar | None
    path: str | None


class _Carry(NamedTuple):
    state: State
    trace: Trace | None
    finished: Array  # the state has stopped, and a verification has confirmed that

    @property
    def running(self) -> Array:
        return self.state.running

    @property
    def progress(self) -> tuple[Array, Array]:
        return self.state.steps, self.state.optimality


@defaults()
def solve(statement: Statement, x0: PyTree, options: Options) -> Solution:
    """What every public call ends in."""
    if unknown := options.keys() - Options.__optional_keys__:
        raise TypeError(
            f"Unknown keyword {sorted(unknown)[0]!r}. The shared keywords are "
            f"{', '.join(Options.__annotations__)}; a method's own options go to its "
            "constructor, as in method=jl.lbfgs(memory=20)."
        )
    diff, warm_start = options.get("diff", "implicit"), options.get("warm_start")
    if diff not in ("implicit", "unrolled"):
        raise ValueError(f"diff is {diff!r}; it must be 'implicit' or 'unrolled'.")
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError("warm_start must be an earlier Solution; pass a bare point as x0.")

    method, tol, max_steps = options.get("method"), options.get("tol"), options.get("max_steps")
    problem, guess = _bind(statement, x0, warm_start, (method, tol, max_steps))
    method = choose(method, problem)
    max_steps = method.max_steps if max_steps is None else max_steps
    require(max_steps >= 0, f"max_steps is {max_steps}; it cannot be negative.")
    if (options.get("trace") or diff == "unrolled") and not is_concrete(max_steps):
        raise ValueError(
            "trace=True and diff='unrolled' size their arrays by max_steps, "
            "so it must be a Python integer here, not a traced value."
        )
    _require_storage(problem, max_steps, options)
    settings = _Settings(
        int(max_steps) if options.get("trace") else None,
        int(max_steps) if diff == "unrolled" else None,
        progress.bar() if options.get("progress") else None,
        batching.forced_path.get(),
    )
    limit = max_steps if isinstance(max_steps, Array) else np.int32(min(max_steps, _MOST_STEPS))
    previous = WarmStart.of(getattr(warm_start, "state", None))
    bound = _tolerance(problem, tol)
    code = fingerprint(_first_step, problem, method, guess, bound)
    solution = _run(_solve, (settings, code), problem, method, guess, previous, bound, limit)
    if options.get("throw"):
        progress.throw_on_failure(solution.status)
    return solution


@defaults()
def init(method: Algorithm, statement: Statement, x0: PyTree, tol: Scalar | None) -> State:
    problem, guess = _bind(statement, x0, None, (method, tol))
    inputs = problem, choose(method, problem), guess, _tolerance(problem, tol)
    return _run(_init, (fingerprint(_first_step, *inputs),), *inputs)


@defaults()
def update(method: Algorithm, statement: Statement, state: State) -> State:
    problem, _ = _bind(statement, state.x, None, (method, state))
    inputs = problem, choose(method, problem), state
    return _run(_update, (fingerprint(_step, *inputs),), *inputs)


def _run(compiled: Callable[..., Result], static: tuple[Hashable, ...], *inputs: PyTree) -> Result:
    function = functools.partial(compiled, *static)
    if any(effects.has_checks(f.program.jaxpr) for f in closures_in(inputs)) and not is_staged():
        return effects.call_checked(function, *inputs)
    return function(*inputs)


def _require_storage(problem: Form, max_steps: int | Array, options: Options) -> None:
    width = 2 + (problem.size if problem.size <= _TRACED_VARIABLES else 0)
    if options.get("trace") and max_steps >= (rows := _TRACED_NUMBERS // width):
        raise ValueError(
            f"trace=True keeps {width} numbers for each of max_steps={max_steps} steps, but the "
            f"limit is {_TRACED_NUMBERS:,} in all. Lower max_steps to under {rows:,} and go on "
            "with warm_start, or watch the solve with progress=True."
        )
    if options.get("diff") == "unrolled" and max_steps > _UNROLLED_STEPS:
        raise ValueError(
            f"diff='unrolled' keeps checkpoints for max_steps={max_steps} steps, but the limit is "
            f"{_UNROLLED_STEPS:,}. Lower max_steps, or use diff='implicit', which keeps none."
        )


def _bind(
    statement: Statement, x0: PyTree, warm_start: Solution | None, others: PyTree
) -> tuple[Form, Guess]:
    if not isinstance(statement, Statement):
        raise TypeError(
            f"Got a {type(statement).__name__} in place of the problem; "
            "write jl.Problem(fun), or call jl.minimize(fun, x0)."
        )
    x0 = as_floats(x0)
    if any(any(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(x0)):
        raise ValueError(
            "x0 is split over explicit mesh axes, but a solver needs automatic ones: "
            "pass axis_types=(jax.sharding.AxisType.Auto, ...) to jax.make_mesh."
        )
    if warm_start is not None:
        x0 = _restart_point(x0, as_floats(warm_start.x, "warm_start.x"))
    problem, guess = statement.bind(x0, warm_start)
    axes: control.MeshAxes = frozenset()
    if control.inside_shard_map():
        axes = _differing_axes(problem, guess, others)
        problem, guess = statement.bind(control.vary(x0, axes), warm_start)
        guess = control.vary(guess, axes)
    for function in closures_in(problem):
        effects.require_independent(function.program, len(function.captured), axes)
    return problem, guess


def _differing_axes(*trees: PyTree) -> control.MeshAxes:
    # If the problem varies over devices and x does not, `jax.grad` sums over the devices.
    # A function that sums over them itself makes one shared problem, so only its result counts.
    parts = jax.tree.leaves(trees, is_closure)
    return control.varying_axes([part for part in parts if isinstance(part, Array)]).union(
        *(part.program.output_axes for part in parts if isinstance(part, Closure))
    )


def _restart_point(x0: PyTree, earlier: PyTree) -> PyTree:
    if x0 is None:
        return earlier
    needed, given = (jax.tree.map(jnp.shape, tree) for tree in (x0, earlier))
    if needed != given:
        raise ValueError(f"warm_start.x has shapes {given}, but this problem's x has {needed}.")
    return jax.tree.map(lambda new, old: old.astype(new.dtype), x0, earlier)


def _tolerance(problem: Form, tol: Scalar | None) -> Array | np.floating:
    tol = problem.default_tol if tol is None else tol
    if np.ndim(tol):
        raise ValueError(f"tol has shape {np.shape(tol)}; it must be a scalar (vmap over many).")
    if isinstance(tol, Array):
        return tol.astype(problem.dtype)
    require(tol >= 0, f"tol is {tol}; it must be zero or more.")
    return problem.dtype.type(tol)


def _in_dtype(method: Algorithm, problem: Form) -> Algorithm:
    """Keep a float64 option from promoting a float32 solve."""

    def convert(leaf: Array | Closure) -> Array | Closure:
        if isinstance(leaf, Closure):  # It was traced for the dtypes that it holds.
            return leaf
        is_float = jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)
        return jnp.asarray(leaf, problem.dtype) if is_float else leaf

    return jax.tree.map(convert, method, is_leaf=is_closure)


def _step(problem: Form, method: Algorithm, state: State) -> State:
    return advance(problem, _in_dtype(method, problem), state)


def _first_step(problem: Form, method: Algorithm, guess: Guess, tol: Array) -> State:
    return _step(problem, method, begin(problem, _in_dtype(method, problem), guess, tol))


@functools.partial(jax.jit, static_argnums=0)
def _init(code: Hashable, problem: Form, method: Algorithm, guess: Guess, tol: Array) -> State:
    method = _in_dtype(method, problem)
    return conclude(problem, method, begin(problem, method, guess, tol))


@functools.partial(jax.jit, static_argnums=0)
def _update(code: Hashable, problem: Form, method: Algorithm, state: State) -> State:
    method = _in_dtype(method, problem)
    new = conclude(problem, method, advance(problem, method, state), state.running)
    return control.select(state.running, new, state)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(
    settings: _Settings,
    code: Hashable,
    problem: Form,
    method: Algorithm,
    guess: Guess,
    previous: WarmStart,
    tol: Array,
    max_steps: Array,
) -> Solution:
    method = _in_dtype(method, problem)
    unrolled = settings.unrolled_steps is not None

    def most_updates(state: State) -> int:
        steps = settings.unrolled_steps or 0
        searches = "searching" in dir(state.inner)
        return _TRIALS_PER_STEP * steps + _SPARE_TRIALS if searches else steps

    def within_budget(state: State) -> State:
        spent = state.steps >= max_steps
        if unrolled:
            spent |= state.updates >= most_updates(state)
        status = jnp.where(state.running & spent, jnp.int32(Status.MAX_STEPS), state.status)
        return state.replace(status=status)

    def to_carry(state: State, trace: Trace | None) -> _Carry:
        return _Carry(within_budget(state), trace and _record(trace, state), jnp.bool(False))

    def start() -> _Carry:
        state = begin(problem, method, guess, tol, previous)
        carry = to_carry(state, _blank_trace(problem, settings.trace_steps))
        return control.vary(carry, control.varying_axes((state.inner, guess)))

    def step(carry: _Carry) -> _Carry:
        new = to_carry(advance(problem, method, carry.state), carry.trace)
        return new._replace(finished=carry.finished)

    def verify(carry: _Carry) -> _Carry:
        state = within_budget(conclude(problem, method, carry.state, ~carry.finished))
        trace = carry.trace
        if trace is not None:
            # After a failure the state goes back to an earlier point, which has its own row.
            in_place = carry.state.status == int(Status.CONVERGED)
            optimality = jnp.where(in_place, state.optimality, trace.optimality[state.steps])
            trace = trace._replace(optimality=trace.optimality.at[state.steps].set(optimality))
        return _Carry(state, trace, ~state.running)

    def trace_loop() -> Loop:
        first = Closure.trace(start)
        like = first() if control.inside_shard_map() else first.outputs
        step_, verify_, last = (Closure.trace(f, like) for f in (step, verify, lambda c: c))
        return Loop(first, step_, verify_, last, settings.bar)

    if unrolled:
        with control.reversible_loops():
            loop = trace_loop()
            state, trace, _ = loop(most_updates(loop.start.outputs.state))
    else:
        state, trace, _ = batching.run(trace_loop(), settings.path)
    problem, z = problem.unknowns(state.inner.point, state.measure)
    value = state.value
    if not unrolled:
        # Where a solve merely ended early, the rule at its last point is the best estimate.
        usable = state.status <= int(Status.STALLED)
        z = derivatives.of_solution(problem, z, usable)
        value = derivatives.of_value(problem, z, value, usable)

    if settings.bar:
        settings.bar.close(state.status)
    x, aux, multipliers, details = problem.outputs(z, state.inner.point, state.status)
    if trace is not None and trace.x is not None:
        trace = trace._replace(x=problem.layout.unflatten(trace.x))
    summary = state.status, state.optimality, state.steps, state.evaluations
    return Solution(x, value, aux, multipliers, *summary, trace, state, details)


def _blank_trace(problem: Form, steps: int | None) -> Trace | None:
    if steps is None:
        return None
    column = jnp.full(steps + 1, jnp.nan, problem.dtype)
    if problem.size > _TRACED_VARIABLES:
        return Trace(column, column, None)
    return Trace(column, column, jnp.full((steps + 1, problem.size), jnp.nan, problem.dtype))


def _record(trace: Trace, state: State) -> Trace:
    row = Trace(state.value, state.optimality, None if trace.x is None else state.inner.point.x)
    return jax.tree.map(lambda rows, entry: rows.at[state.steps].set(entry), trace, row)
