"""One method on one problem: the state, how it advances, and how it gets its status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.core.layout import Layout
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.core.struct import PyTree, Struct, static
from jaxopt_lite.engine.form import Form, Measure
from jaxopt_lite.engine.method import Method

# Beyond this, a copy of the point at each step costs more than choosing among near-equals gains.
_COPIED_VARIABLES = 2**14
# Within so many roundings of optimal, a new low in the residual is luck, and buys no more steps.
_NOISE = 16


class Record(NamedTuple):
    """The last point that set a new low in the value or in the residual."""

    best: tuple[Any, Measure] | None  # None where the current point stands in for it
    lowest_value: Array
    lowest_residual: Array
    update: Array  # when it was last set by progress


class State(Struct):
    """A solve in progress. Public: `x`, `value`, `optimality`, `status`, `steps`, `evaluations`."""

    inner: Any  # the method's own state
    measure: Measure
    record: Record
    status: Array
    steps: Array
    updates: Array
    tol: Array
    layout: Layout = static()

    @property
    def x(self) -> PyTree:
        return self.layout.unflatten(self.inner.point.x)

    @property
    def value(self) -> Array:
        return self.measure.value

    @property
    def optimality(self) -> Array:
        return self.measure.optimality

    @property
    def evaluations(self) -> Array:
        return getattr(self.inner, "evaluations", self.updates + 1)

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)

    def __repr__(self) -> str:
        shown = ("value", "optimality", "status", "steps")
        return f"State({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


def begin(problem: Form, method: Method, guess: Any, tol: Array, previous: Any = None) -> State:
    """The first state. `previous` is the method's last state in an earlier solve, if any."""
    inner = method.start(problem, guess)
    if previous is not None and _same_shapes(inner, previous):
        inner = method.resume(problem, inner, previous)
    measure = problem.measure(inner.point, None, tol)
    status = jnp.where(problem.valid(), _judge(inner, measure, tol), jnp.int32(Status.INVALID))
    zero = jnp.int32(0)
    copied = problem.size <= _COPIED_VARIABLES or not method.never_worsens
    best = (inner.point, measure) if copied else None
    record = Record(best, measure.value, measure.residual, zero)
    state = State(inner, measure, record, status, zero, zero, tol, problem.layout)
    # Python numbers in the state would change their type in the first step.
    return jax.tree.map(lambda leaf: _strong(leaf, problem.dtype), state)


def advance(problem: Form, method: Method, state: State) -> State:
    """One call to the method's `step`, measured and judged."""
    inner = method.step(problem, state.inner)
    measure = problem.measure(inner.point, (state.inner.point, state.measure), state.tol)
    updates = state.updates + 1
    record = _keep_record(problem, state.record, inner.point, measure, updates)
    stalled = updates - record.update > method.patience + updates // 2
    new = state.replace(
        inner=inner,
        measure=measure,
        record=record,
        status=_judge(inner, measure, state.tol, stalled),
        steps=state.steps + jnp.where(getattr(inner, "searching", False), 0, 1),
        updates=updates,
    )
    return jax.tree.map(lambda leaf, old: _strong(leaf, old.dtype).astype(old.dtype), new, state)


def conclude(problem: Form, state: State) -> State:
    """After a stall or a NaN, go back to the best point; a stalled one may yet be optimal."""
    stalled = state.status == int(Status.STALLED)
    failed = stalled | (state.status == int(Status.NONFINITE))
    current = state.inner.point, state.measure
    point, measure = control.select(failed, state.record.best or current, current)
    # A start that a method computes from NaN data leaves no finite point to go back to.
    point = point._replace(x=jnp.where(jnp.isfinite(point.x), point.x, 0))
    if type(problem).appeal is not Form.appeal:
        still, judged = lax.stop_gradient((problem, point))
        value, measure = measure.value, lax.stop_gradient(measure)
        measure = control.when(stalled, lambda m: still.appeal(judged, m), measure)
        measure = measure._replace(value=value)
    converged = stalled & (measure.optimality <= state.tol)
    status = jnp.where(converged, jnp.int32(Status.CONVERGED), state.status)
    return state.replace(inner=state.inner._replace(point=point), measure=measure, status=status)


def _is_finite(measure: Measure) -> Array:
    return jnp.isfinite(measure.value) & jnp.isfinite(measure.residual)


def _judge(inner: Any, measure: Measure, tol: Array, stalled: Array | bool = False) -> Array:
    verdicts = [v for v in (measure.status, getattr(inner, "status", None)) if v is not None]
    return first_status(
        (~_is_finite(measure), Status.NONFINITE),
        (measure.optimality <= tol, Status.CONVERGED),
        # Only the problem can say that a point is optimal; a method that believes so has stalled.
        *((v != int(Status.RUNNING), jnp.where(v == 0, int(Status.STALLED), v)) for v in verdicts),
        (stalled, Status.STALLED),
    )


def _keep_record(problem: Form, record: Record, point: Any, measure: Measure, now: Array) -> Record:
    finite = _is_finite(measure)
    rounding = 4 * problem.eps * jnp.abs(record.lowest_value)
    lower_value = finite & problem.descends & (measure.value < record.lowest_value - rounding)
    lower_residual = finite & (measure.residual < record.lowest_residual)
    new = Record(
        record.best and (point, measure),
        jnp.where(lower_value, measure.value, record.lowest_value),
        jnp.where(lower_residual, measure.residual, record.lowest_residual),
        jnp.where(lower_value | (measure.optimality > _NOISE * problem.eps), now, record.update),
    )
    return control.select(lower_value | lower_residual, new, record)


def _strong(leaf: Any, float_dtype: Any) -> Array:
    leaf = jnp.asarray(leaf)
    if not leaf.weak_type:
        return leaf
    return leaf.astype(float_dtype if leaf.dtype.kind == "f" else jnp.int32)


def _same_shapes(first: PyTree, second: PyTree) -> bool:
    shapes = [[jnp.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (first, second)]
    return (jax.tree.structure(first), shapes[0]) == (jax.tree.structure(second), shapes[1])
