"""Functions as pytrees: a traced program, and every value that it captured as a leaf.

Custom batching and differentiation rules see only their explicit arguments, so whatever a user's
function closes over, or gets through `args`, must become one.
"""

import types
import weakref
from collections.abc import Callable
from typing import Any

import jax

from jaxopt_lite.core import control
from jaxopt_lite.core.checks import is_concrete
from jaxopt_lite.core.struct import PyTree, Struct, static
from jaxopt_lite.engine.mixed import Mixed
from jaxopt_lite.engine.program import Program, lift_floats
from jaxopt_lite.engine.references import references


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
            return tuple(references(function, depth=4)), tuple(references(call.rest[1:], 4))

        leaves, structure = jax.tree.flatten((call.arrays, inputs))
        key = call.structure, structure, tuple(map(jax.typeof, leaves)), jax.enable_x64.value
        entries = _traces.setdefault(function, {})
        seen, closure = entries.get(key, (None, None))
        if closure is None or seen != surroundings():
            closure = cls.trace(apply, call.arrays, *inputs)
            seen = surroundings()
            if is_concrete(leaves) and any(type(item) is float for item in seen[0]):
                # In a Python loop, the float that the function captures is likely to change.
                program, floats = lift_floats(closure.program)
                closure = cls(program, [*closure.captured, *floats])
            if is_concrete(closure):
                entries[key] = seen, closure
        return closure.replace(captured=[*closure.captured, *call.arrays])

    @property
    def outputs(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return self.program.outputs

    def __call__(self, *inputs: PyTree) -> PyTree:
        values = [*self.captured, *control.vary(jax.tree.leaves(inputs), self.program.input_axes)]
        return self.program.output_structure.unflatten(self._evaluate(values))

    def _evaluate(self, values: list[Any]) -> list[Any]:
        count = len(self.program.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.program.jaxpr, values[:count], *values[count:])

    # A closure without inputs is the simplest `deferred.Job`.

    @property
    def last(self) -> "Closure":
        return self

    def ending_with(self, last: "Closure") -> Any:
        return last


def is_closure(node: Any) -> bool:
    return isinstance(node, Closure)


def closures_in(tree: PyTree) -> list[Closure]:
    return list(filter(is_closure, jax.tree.leaves(tree, is_closure)))


_traces: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()
