"""Run a traced program in a form that XLA compiles into good CPU code.

XLA recomputes a cheap value inside every operation that uses it, so a solver's chains of tests
would be computed, and compiled, dozens of times.
"""

import collections
import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.backend.internals import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Value, Var
from jaxopt_lite.backend.kernel import rewrites
from jaxopt_lite.backend.sharing import once
from jaxopt_lite.core import PyTree, static
from jaxopt_lite.tracing import Closure, hashable, is_closure, modes
from jaxopt_lite.tracing.program import bind, describe_literal, types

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
# XLA stores the results of these by itself.
_MATERIALISED = _REDUCTIONS | {"cond", "dot_general", "scan", "while"}
# A shared value is recomputed if that takes no more than this many operations.
_MOST_RECOMPUTED = 3


def replays(name: str, parameter: str) -> bool:
    """Whether the program in this parameter of an operation gets the `rewrites` too."""
    return parameter in (*_LOOPS.get(name, ()), (_CALLS | {"cond": "branches"}).get(name))


class _Replayed(Closure):
    in_kernel: bool = static()

    def _evaluate(self, values: list[Value]) -> list[Value]:
        return _evaluate(self.program.jaxpr, values, self.in_kernel, len(self.captured))


def replayed(tree: PyTree, *, in_kernel: bool) -> PyTree:
    """Make the closures in `tree` compute shared values once, and use a kernel's `rewrites`."""
    return jax.tree.map(
        lambda f: _Replayed(f.program, f.captured, in_kernel), tree, is_leaf=is_closure
    )


class _Operation(NamedTuple):
    eqn: JaxprEqn
    inputs: list[int]  # places in the list of values
    outputs: list[int]


class _Flat:
    """A program without calls and without repeated operations, over one list of values."""

    def __init__(self, jaxpr: Jaxpr, args: Sequence[Value]) -> None:
        self.values = list(args)
        self.operations: list[_Operation] = []
        self._known: dict[Hashable, list[int]] = {}
        self.results = self._add(jaxpr, list(range(len(args))))

    def _store(self, value: Value) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def _add(self, jaxpr: Jaxpr, args: list[int]) -> list[int]:
        places = dict(zip([*jaxpr.constvars, *jaxpr.invars], args, strict=True))

        def place(var: Var | Literal) -> int:
            if not isinstance(var, Literal):
                return places[var]
            key = describe_literal(var)
            if key not in self._known:
                self._known[key] = [self._store(var.val)]
            return self._known[key][0]

        for eqn in jaxpr.eqns:
            name, inputs = eqn.primitive.name, list(map(place, eqn.invars))
            if name in _CALLS:
                called = eqn.params[_CALLS[name]]
                constants = list(map(self._store, getattr(called, "consts", ())))
                outputs = self._add(getattr(called, "jaxpr", called), constants + inputs)
            elif name == "stop_gradient":
                outputs = inputs
            else:
                key = name, *inputs, *map(hashable, eqn.params.values())
                if key not in self._known:
                    self._known[key] = [self._store(None) for _ in eqn.outvars]
                    self.operations.append(_Operation(eqn, inputs, self._known[key]))
                outputs = self._known[key]
            places.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(place, jaxpr.outvars))


def _evaluate(jaxpr: Jaxpr, args: Sequence[Value], in_kernel: bool, fixed: int = 0) -> list[Value]:
    """`jax.core.eval_jaxpr` for a program that has no effects and needs no derivative.

    The first `fixed` arguments stay the same throughout a solve.
    """
    flat = _Flat(jaxpr, args)
    users, needed = collections.Counter(flat.results), []
    for operation in reversed(flat.operations):
        if any(users[place] for place in operation.outputs):
            # Each piece of a split reads the input by itself.
            reads = len(operation.outputs) if operation.eqn.primitive.name == "split" else 1
            users.update(dict.fromkeys(operation.inputs, reads))
            needed.append(operation)

    values, costs = flat.values, collections.Counter[int]()
    for eqn, inputs, outputs in reversed(needed):
        name = eqn.primitive.name
        cost = sum(costs[place] for place in set(inputs)) + (name not in _FREE)
        on_data = any(place < fixed and np.ndim(values[place]) == 2 for place in inputs)
        results = _apply(eqn, [values[place] for place in inputs], in_kernel, on_data)
        for place, value in zip(outputs, results, strict=True):
            if name in _MATERIALISED:
                values[place] = value
            elif users[place] > 1 and cost > _MOST_RECOMPUTED:
                values[place] = once(value)
            else:
                values[place], costs[place] = value, cost
    return [values[place] for place in flat.results]


def _apply(eqn: JaxprEqn, inputs: list[Value], in_kernel: bool, on_data: bool) -> Sequence[Value]:
    primitive, params, name = eqn.primitive, eqn.params, eqn.primitive.name
    if name in _LOOPS:
        params = params | {part: _retrace(params[part], in_kernel) for part in _LOOPS[name]}
    elif name == "cond":
        params = params | {"branches": tuple(_retrace(b, in_kernel) for b in params["branches"])}
    elif in_kernel and name in _REDUCTIONS and len(params["axes"]) == np.ndim(inputs[0]):
        reduce_rows = functools.partial(primitive.bind, **params | {"axes": (0,)})
        return [rewrites.reduce(reduce_rows, jnp.ravel(inputs[0]))]
    elif in_kernel and name == "dot_general":
        left, right = map(jnp.asarray, inputs)
        dtype = types(eqn.outvars)[0].dtype
        multiply = rewrites.padded_product if on_data else rewrites.product
        return [multiply(left, right, params["dimension_numbers"], dtype)]
    elif in_kernel and name in _LOGARITHMS and rewrites.has_simd_log(eqn.invars[0].aval):
        return [_LOGARITHMS[name](*inputs)]
    return bind(eqn, *inputs, **params)


def _retrace(closed: ClosedJaxpr, in_kernel: bool) -> ClosedJaxpr:
    def replay(*args: Value) -> list[Value]:
        return _evaluate(closed.jaxpr, [*closed.consts, *args], in_kernel)

    return jax.make_jaxpr(replay)(*closed.in_avals)
