"""Run a traced program in a form that XLA compiles into good CPU code.

XLA recomputes a cheap value inside every operation that uses it, so a solver's chains of tests
would be computed, and compiled, dozens of times.
"""

import collections
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.backend.internals import Literal
from jaxopt_lite.backend.kernel import rewrites
from jaxopt_lite.backend.sharing import once
from jaxopt_lite.core.struct import PyTree, static
from jaxopt_lite.tracing import modes
from jaxopt_lite.tracing.closure import Closure, is_closure
from jaxopt_lite.tracing.mixed import hashable
from jaxopt_lite.tracing.program import bind

# Operations that only call a program, and the parameter that holds it.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
    modes.NAME: "jaxpr",
    "remat2": "jaxpr",
}
_LOGARITHMS = {"log": rewrites.log, "log1p": rewrites.log1p}
_LOOPS = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr")}
_FREE = frozenset(
    "broadcast_in_dim convert_element_type iota reshape slice squeeze transpose".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset("reduce_and reduce_max reduce_min reduce_or reduce_sum".split())  # noqa: SIM905
# XLA keeps the results of these by itself.
_KEPT = _REDUCTIONS | {"cond", "dot_general", "scan", "while"}
# A shared value is recomputed if that takes no more than this many operations.
_MOST_RECOMPUTED = 3


def replays(name: str, parameter: str) -> bool:
    """Whether the program in this parameter of an operation gets the `rewrites` too."""
    return parameter in (*_LOOPS.get(name, ()), (_CALLS | {"cond": "branches"}).get(name))


class _Replayed(Closure):
    in_kernel: bool = static()

    def _evaluate(self, values: list[Any]) -> list[Any]:
        return _evaluate(self.program.jaxpr, values, self.in_kernel, len(self.captured))


def replayed(tree: PyTree, *, in_kernel: bool) -> PyTree:
    """Make the closures in `tree` compute shared values once, and use a kernel's `rewrites`."""
    return jax.tree.map(
        lambda f: _Replayed(f.program, f.captured, in_kernel), tree, is_leaf=is_closure
    )


class _Operation(NamedTuple):
    equation: Any
    inputs: list[int]  # places in the list of values
    outputs: list[int]


class _Flat:
    """A program without calls and without repeated operations, over one list of values."""

    def __init__(self, jaxpr: Any, arguments: Sequence[Any]) -> None:
        self.values = list(arguments)
        self.operations: list[_Operation] = []
        self._known: dict[Any, list[int]] = {}
        self.results = self._add(jaxpr, list(range(len(arguments))))

    def _store(self, value: Any) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def _add(self, jaxpr: Any, arguments: list[int]) -> list[int]:
        places = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

        def place(var: Any) -> int:
            if not isinstance(var, Literal):
                return places[var]
            key = var.aval, np.asarray(var.val).tobytes()
            if key not in self._known:
                self._known[key] = [self._store(var.val)]
            return self._known[key][0]

        for equation in jaxpr.eqns:
            name, inputs = equation.primitive.name, list(map(place, equation.invars))
            if name in _CALLS:
                called = equation.params[_CALLS[name]]
                constants = list(map(self._store, getattr(called, "consts", ())))
                outputs = self._add(getattr(called, "jaxpr", called), constants + inputs)
            elif name == "stop_gradient":
                outputs = inputs
            else:
                key = name, *inputs, *map(hashable, equation.params.values())
                if key not in self._known:
                    self._known[key] = [self._store(None) for _ in equation.outvars]
                    self.operations.append(_Operation(equation, inputs, self._known[key]))
                outputs = self._known[key]
            places.update(zip(equation.outvars, outputs, strict=True))
        return list(map(place, jaxpr.outvars))


def _evaluate(jaxpr: Any, arguments: Sequence[Any], in_kernel: bool, fixed: int = 0) -> list[Any]:
    """`jax.core.eval_jaxpr` for a program that has no effects and needs no derivative.

    The first `fixed` arguments stay the same throughout a solve.
    """
    flat = _Flat(jaxpr, arguments)
    users, needed = collections.Counter(flat.results), []
    for operation in reversed(flat.operations):
        if any(users[place] for place in operation.outputs):
            # Each piece of a split reads the input by itself.
            reads = len(operation.outputs) if operation.equation.primitive.name == "split" else 1
            users.update(dict.fromkeys(operation.inputs, reads))
            needed.append(operation)

    values, costs = flat.values, collections.Counter[int]()
    for equation, inputs, outputs in reversed(needed):
        name = equation.primitive.name
        cost = sum(costs[place] for place in set(inputs)) + (name not in _FREE)
        on_data = any(place < fixed and np.ndim(values[place]) == 2 for place in inputs)
        results = _apply(equation, [values[place] for place in inputs], in_kernel, on_data)
        for place, value in zip(outputs, results, strict=True):
            if name in _KEPT:
                values[place] = value
            elif users[place] > 1 and cost > _MOST_RECOMPUTED:
                values[place] = once(value)
            else:
                values[place], costs[place] = value, cost
    return [values[place] for place in flat.results]


def _apply(equation: Any, inputs: list[Any], in_kernel: bool, on_data: bool) -> Sequence[Any]:
    primitive, params, name = equation.primitive, equation.params, equation.primitive.name
    if name in _LOOPS:
        params = params | {part: _retrace(params[part], in_kernel) for part in _LOOPS[name]}
    elif name == "cond":
        params = params | {"branches": tuple(_retrace(b, in_kernel) for b in params["branches"])}
    elif in_kernel and name in _REDUCTIONS and len(params["axes"]) == np.ndim(inputs[0]):
        down = functools.partial(primitive.bind, **params | {"axes": (0,)})
        return [rewrites.reduce(down, jnp.ravel(inputs[0]))]
    elif in_kernel and name == "dot_general":
        left, right = map(jnp.asarray, inputs)
        dtype = equation.outvars[0].aval.dtype
        multiply = rewrites.padded_product if on_data else rewrites.product
        return [multiply(left, right, params["dimension_numbers"], dtype)]
    elif in_kernel and name in _LOGARITHMS and rewrites.has_simd_log(equation.invars[0].aval):
        return [_LOGARITHMS[name](*inputs)]
    return bind(equation, *inputs, **params)


def _retrace(closed: Any, in_kernel: bool) -> Any:
    def replay(*arguments: Any) -> list[Any]:
        return _evaluate(closed.jaxpr, [*closed.consts, *arguments], in_kernel)

    return jax.make_jaxpr(replay)(*closed.in_avals)
