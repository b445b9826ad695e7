"""Functions as pytrees: a traced program, and every value that it captured as a leaf.

Custom batching and differentiation rules see only their explicit arguments, so whatever a user's
function closes over, or gets through `args`, must become one.
"""

import functools
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxopt_lite.core import control
from jaxopt_lite.core.checks import is_concrete
from jaxopt_lite.core.struct import PyTree, Struct, static
from jaxopt_lite.engine.mixed import ByIdentity, Mixed, hashable


class Program:
    """A jaxpr that equals any other with the same operations, so `jit` compiles them once."""

    def __init__(self, jaxpr: Any, outputs: PyTree, input_axes: frozenset[Any]) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        self.output_structure = jax.tree.structure(outputs)
        self.input_axes = input_axes

    @functools.cached_property
    def _signature(self) -> tuple[int, Any]:
        signature = _describe(self.jaxpr), self.output_structure
        return hash(signature), signature

    @functools.cached_property
    def reverse_only(self) -> bool:
        """Whether some part has a `custom_vjp`, which forward-mode autodiff may not enter."""
        return any("custom_vjp" in eqn.primitive.name for eqn in equations(self.jaxpr))

    @property
    def output_axes(self) -> frozenset[Any]:
        """The `shard_map` axes along which some output varies."""
        return frozenset().union(*(v.aval.manual_axis_type.varying for v in self.jaxpr.outvars))

    def __hash__(self) -> int:
        return self._signature[0]

    def __eq__(self, other: object) -> bool:
        return self is other or isinstance(other, Program) and self._signature == other._signature


class Closure(Struct):
    """A function traced for inputs of fixed shapes and dtypes."""

    program: Program = static()
    captured: list[Any]

    @classmethod
    def trace(cls, function: Callable[..., PyTree], *inputs: PyTree) -> "Closure":
        # The fresh lambda keeps JAX from reusing an earlier trace, whose captures may be stale.
        closed, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*inputs)
        axes = control.varying_axes(inputs) if control.inside_shard_map() else frozenset()
        return cls(Program(closed.jaxpr, outputs, axes), list(closed.consts))

    @classmethod
    def of(cls, call: Mixed, *inputs: PyTree) -> "Closure":
        """Trace `function(*inputs, *args)`, where `call` holds `(function, args)`.

        The trace is reused while the function, the shapes and all that it refers to stay the same.
        """
        function = call.tree[0]
        if not isinstance(function, types.FunctionType) or control.inside_shard_map():
            return cls.trace(lambda *a: function(*a, *call.tree[1]), *inputs)

        def apply(arrays: list[Any], *inputs: PyTree) -> PyTree:
            return function(*inputs, *call.rebuild(arrays)[1])

        def surroundings() -> tuple[Any, ...]:
            return tuple(_references(function, depth=4)), tuple(_references(call.rest[1:], 4))

        leaves, structure = jax.tree.flatten((call.arrays, inputs))
        key = call.structure, structure, tuple(map(jax.typeof, leaves)), jax.enable_x64.value
        entries = _traces.setdefault(function, {})
        seen, closure = entries.get(key, (None, None))
        if closure is None or seen != surroundings():
            closure = cls.trace(apply, call.arrays, *inputs)
            if is_concrete(closure):
                entries[key] = surroundings(), closure
        return closure.replace(captured=[*closure.captured, *call.arrays])

    @property
    def outputs(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return self.program.outputs

    def __call__(self, *inputs: PyTree) -> PyTree:
        jaxpr = self.program.jaxpr
        values = [*self.captured, *control.vary(jax.tree.leaves(inputs), self.program.input_axes)]
        count = len(jaxpr.constvars)
        results = jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])
        return self.program.output_structure.unflatten(results)


_traces: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


def _references(value: Any, depth: int) -> Iterator[Any]:
    """What `value` leads to, so that rebinding a variable or an attribute is noticed."""
    if isinstance(value, types.FunctionType):
        # Its code stands for the function, which the cache must not keep alive.
        yield value.__code__
        children = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        for cell in value.__closure__ or ():
            children.append(cell.cell_contents if cell != types.CellType() else None)
        names = value.__globals__
        children += [names[name] for name in _global_names(value.__code__) if name in names]
    elif isinstance(value, list | tuple | dict):
        children = list(value.values() if isinstance(value, dict) else value)
    elif isinstance(value, np.ndarray):
        # NumPy arrays change in place; large ones are sampled, to keep calls cheap.
        yield ByIdentity(value), value.flat[:: 1 + value.size // 4096].tobytes()
        return
    else:
        yield (type(value), value) if type(value) in (int, float, str) else ByIdentity(value)
        opaque = isinstance(value, types.ModuleType | type | jax.Array) or _is_jax(value)
        children = [] if opaque else list(getattr(value, "__dict__", {}).values())
    if depth and not _is_jax(value):
        for child in children:
            yield from _references(child, depth - 1)


def _is_jax(value: Any) -> bool:
    return str(getattr(value, "__module__", "")).startswith("jax.")


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    inner = [const for const in code.co_consts if isinstance(const, types.CodeType)]
    return sum(map(_global_names, inner), code.co_names)


def _is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every operation, those of inner programs included."""
    for eqn in jaxpr.eqns:
        yield eqn
        for value in eqn.params.values():
            for inner in filter(_is_jaxpr, value if isinstance(value, tuple) else [value]):
                yield from equations(inner)


def _describe(jaxpr: Any) -> tuple[Any, ...]:
    """A hashable description, equal for two jaxprs only if they compute the same thing."""
    numbers: dict[Any, int] = {}

    def name(var: Any) -> Any:
        if hasattr(var, "val"):
            return var.aval, np.asarray(var.val).tobytes()
        return numbers.setdefault(var, len(numbers))

    def setting(value: Any) -> Any:
        if _is_jaxpr(value):
            constants = tuple(map(ByIdentity, getattr(value, "consts", ())))
            return _describe(getattr(value, "jaxpr", value)), constants
        return tuple(map(setting, value)) if type(value) in (tuple, list) else hashable(value)

    inputs = tuple((name(var), var.aval) for var in (*jaxpr.constvars, *jaxpr.invars))
    steps = tuple(
        (
            eqn.primitive,
            tuple(map(name, (*eqn.invars, *eqn.outvars))),
            tuple((key, setting(value)) for key, value in eqn.params.items()),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))
