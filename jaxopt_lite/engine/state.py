"""One method on one problem: the state, how it advances, and how it gets its status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxopt_lite.core import Layout, PyTree, Scalar, Status, Struct, control, first_status, static
from jaxopt_lite.engine.algorithm import Algorithm, MethodState
from jaxopt_lite.engine.form import Form, Guess, Iterate, Measure, Scales
from jaxopt_lite.linalg import divide

# Beyond this, a copy of the point at each step costs more than choosing among near-equals gains.
_COPIED_VARIABLES = 2**14
# Below this many epsilons of optimality, a new low in the residual is noise, and not progress.
_NOISE = 16


class Record(NamedTuple):
    """The last point that set a new low in the value or in the residual."""

    best: tuple[Iterate, Measure] | None  # None where the current point stands in for it
    lowest_value: Array
    lowest_residual: Array
    update: Array  # when it was last set by progress


class State(Struct):
    """A solve in progress. Public: `x`, `value`, `optimality`, `status`, `steps`, `evaluations`."""

    inner: MethodState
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


class WarmStart(NamedTuple):
    """What a warm start keeps of an earlier solve's last state."""

    inner: MethodState = None
    scales: Scales = None

    @classmethod
    def of(cls, state: State | None) -> "WarmStart":
        scales = getattr(getattr(state, "measure", None), "scales", None)
        return cls(getattr(state, "inner", None), scales)


def begin(
    problem: Form, method: Algorithm, guess: Guess, tol: Array, earlier: WarmStart | None = None
) -> State:
    """The first state."""
    inner, earlier = method.start(problem, guess), earlier or WarmStart()
    if _same_shapes(inner, earlier.inner):
        inner = method.resume(problem, inner, earlier.inner)
    measure = problem.measure(inner.point, None, tol)
    if earlier.scales is not None and _same_shapes(measure.scales, earlier.scales):
        measure = measure._replace(scales=measure.scales.resumed(lax.stop_gradient(earlier.scales)))
    status = jnp.where(problem.valid(), _status(inner, measure, tol), jnp.int32(Status.INVALID))
    zero = jnp.int32(0)
    copied = problem.size <= _COPIED_VARIABLES or not method.never_worsens
    best = _snapshot(inner.point, measure) if copied else None
    record = Record(best, measure.value, measure.residual, zero)
    state = State(inner, measure, record, status, zero, zero, tol, problem.layout)
    # Python numbers in the state would change their type in the first step.
    return jax.tree.map(lambda leaf: _strong(leaf, problem.dtype), state)


def advance(problem: Form, method: Algorithm, state: State) -> State:
    """One call to the method's `step`, with the new point's measure and status."""
    inner = method.step(problem, state.inner)
    measure = problem.measure(inner.point, (state.inner.point, state.measure), state.tol)
    updates = state.updates + 1
    record = _updated(problem, state.record, inner.point, measure, updates)
    new = state.replace(
        inner=inner,
        measure=measure,
        record=record,
        status=_status(inner, measure, state.tol, _is_stagnant(method, record, updates)),
        steps=state.steps + jnp.where(getattr(inner, "searching", False), 0, 1),
        updates=updates,
    )
    return jax.tree.map(lambda leaf, old: _strong(leaf, old.dtype).astype(old.dtype), new, state)


def conclude(problem: Form, method: Algorithm, state: State, wanted: Array | bool = True) -> State:
    """Verify a state that has stopped, if that is `wanted`. It may run again.

    A point that passed the first test has to pass the second. One where the method stalled may
    yet be optimal to rounding; if not, the best point comes back, as it does after a NaN.
    """
    passed, stalled, nonfinite = (
        wanted & (state.status == int(status))
        for status in (Status.CONVERGED, Status.STALLED, Status.NONFINITE)
    )
    last = _snapshot(state.inner.point, state.measure)
    best, scales, due = state.record.best or last, state.measure.scales, passed | stalled
    stagnant = _is_stagnant(method, state.record, state.updates)
    if_failed = _status(state.inner, state.measure, -jnp.inf, stagnant)
    if_failed = jnp.where(stalled, state.status, if_failed)
    constant, choices, tol = lax.stop_gradient((problem, (last, best), state.tol))

    def verify(carry: tuple[Array, Measure]) -> tuple[Array, Measure]:
        point, measure = control.select(carry[0] == 0, *choices)
        at_end = due & (if_failed == int(Status.STALLED))
        return carry[0] + 1, constant.verify(point, measure._replace(scales=scales), tol, at_end)

    def pending(carry: tuple[Array, Measure]) -> Array:
        tests, measure = carry
        return jnp.where(tests == 0, due, stalled & (tests == 1) & ~(measure.optimality <= tol))

    first = lax.stop_gradient(state.measure)
    tests, second = control.while_loop(pending, verify, (jnp.int32(0), first))
    point, measure = control.select(nonfinite | (tests == 2), best, last)
    measure = control.select(
        due, second._replace(value=measure.value), measure._replace(scales=scales)
    )
    # A start that a method computes from NaN data leaves no finite point to go back to.
    point = point._replace(x=jnp.where(jnp.isfinite(point.x), point.x, 0))
    status = jnp.where(measure.optimality <= tol, jnp.int32(Status.CONVERGED), if_failed)
    # The verification may have changed the scale of the residual.
    lowest = state.record.lowest_residual * divide(second.residual, first.residual, 1)
    lowest = jnp.where(due, lowest, state.record.lowest_residual)
    return state.replace(
        inner=state.inner._replace(point=point),
        measure=measure,
        record=state.record._replace(lowest_residual=lowest),
        status=jnp.where(due, status, state.status),
    )


def _snapshot(point: Iterate, measure: Measure) -> tuple[Iterate, Measure]:
    return point, measure._replace(scales=None)


def _is_stagnant(method: Algorithm, record: Record, updates: Array) -> Array:
    return updates - record.update > method.patience + updates // 2


def _is_finite(measure: Measure) -> Array:
    return jnp.isfinite(measure.value) & jnp.isfinite(measure.residual)


def _status(
    inner: MethodState, measure: Measure, tol: Scalar, stalled: Array | bool = False
) -> Array:
    reported = [v for v in (measure.status, getattr(inner, "status", None)) if v is not None]
    return first_status(
        (~_is_finite(measure), Status.NONFINITE),
        (measure.optimality <= tol, Status.CONVERGED),
        # Only the problem can say that a point is optimal; a method that believes so has stalled.
        *((v != int(Status.RUNNING), jnp.where(v == 0, int(Status.STALLED), v)) for v in reported),
        (stalled, Status.STALLED),
    )


def _updated(problem: Form, record: Record, point: Iterate, measure: Measure, now: Array) -> Record:
    finite = _is_finite(measure)
    rounding = 4 * problem.eps * jnp.abs(record.lowest_value)
    lower_value = finite & problem.descends & (measure.value < record.lowest_value - rounding)
    lower_residual = finite & (measure.residual < record.lowest_residual)
    new = Record(
        record.best and _snapshot(point, measure),
        jnp.where(lower_value, measure.value, record.lowest_value),
        jnp.where(lower_residual, measure.residual, record.lowest_residual),
        jnp.where(lower_value | (measure.optimality > _NOISE * problem.eps), now, record.update),
    )
    return control.select(lower_value | lower_residual, new, record)


def _strong(leaf: ArrayLike, float_dtype: DTypeLike) -> Array:
    leaf = jnp.asarray(leaf)
    if not leaf.weak_type:
        return leaf
    return leaf.astype(float_dtype if leaf.dtype.kind == "f" else jnp.int32)


def _same_shapes(first: PyTree, second: PyTree) -> bool:
    shapes = [[jnp.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (first, second)]
    return (jax.tree.structure(first), shapes[0]) == (jax.tree.structure(second), shapes[1])
