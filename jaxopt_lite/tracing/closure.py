"""Functions as pytrees: a traced program, and every value that it captured as a leaf.

Custom batching and differentiation rules see only their explicit arguments, so whatever a user's
function closes over, or gets through `args`, must become one.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import jax

from jaxopt_lite.backend.internals import Value
from jaxopt_lite.core import PyTree, Struct, control, static
from jaxopt_lite.tracing import modes
from jaxopt_lite.tracing.capture import capture
from jaxopt_lite.tracing.mixed import ByIdentity, Mixed, table_as_array
from jaxopt_lite.tracing.program import Program, evaluate, trace


class Closure(Struct):
    """A function traced for inputs of fixed shapes and dtypes."""

    program: Program = static()
    captured: list[Value]

    @classmethod
    def trace(cls, function: Callable[..., PyTree], *inputs: PyTree) -> "Closure":
        """For the library's own code."""
        jaxpr, captured, outputs = trace(function, *inputs)
        axes = control.varying_axes(inputs) if control.inside_shard_map() else frozenset()
        return cls._holding(Program(jaxpr, outputs, axes), captured)

    @classmethod
    def capture(
        cls, function: Callable[..., PyTree], *inputs: PyTree, either_mode: bool = True
    ) -> "Closure":
        """For users' code: it gets both modes of autodiff, and new numbers do not recompile it."""
        return cls._holding(*capture(function, *inputs, either_mode=either_mode))

    @classmethod
    def _holding(cls, program: Program, captured: list[Value]) -> "Closure":
        references = {i: ByIdentity(x) for i, x in enumerate(captured) if isinstance(x, jax.Ref)}
        if references:
            program = dataclasses.replace(program, references=tuple(references.items()))
        return cls(program, [x for i, x in enumerate(captured) if i not in references])

    @classmethod
    def of(cls, call: Mixed, *inputs: PyTree) -> "Closure":
        """Capture `function(*inputs, *args)`, where `call` holds `(function, args)`."""
        function, given = call.tree
        args = Mixed.of(jax.tree.map(table_as_array, given))

        def apply(arrays: list[Value], *inputs: PyTree) -> PyTree:
            return function(*inputs, *args.rebuild(arrays))

        try:
            if control.inside_shard_map():
                return cls.capture(functools.partial(apply, args.arrays), *inputs)
            closure = cls.capture(apply, args.arrays, *inputs)
            return closure.replace(captured=[*closure.captured, *args.arrays])
        except Exception:
            # The function may want its arguments as they are: for NumPy, pandas or an `if`.
            if args.arrays:
                with contextlib.suppress(Exception):
                    return cls.capture(lambda *inputs: function(*inputs, *given), *inputs)
            raise

    @property
    def outputs(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return self.program.outputs

    def __call__(self, *inputs: PyTree) -> PyTree:
        values = [*self.captured, *control.vary(jax.tree.leaves(inputs), self.program.input_axes)]
        return self.program.output_structure.unflatten(self._evaluate(values))

    def _evaluate(self, values: list[Value]) -> list[Value]:
        for place, reference in self.program.references:
            values.insert(place, reference.value)
        return evaluate(self.program.jaxpr, *values)

    # A closure without inputs is the simplest `deferred.Job`.

    @property
    def last(self) -> "Closure":
        return self

    def ending_with(self, last: "Closure") -> "Closure":
        return last


def is_closure(node: PyTree) -> bool:
    return isinstance(node, Closure)


def closures_in(tree: PyTree) -> list[Closure]:
    return list(filter(is_closure, jax.tree.leaves(tree, is_closure)))


def has_second_derivatives(tree: PyTree) -> bool:
    """Whether JAX can differentiate every closure in `tree` twice, in some mode."""
    return all(
        modes.has_second_derivative(f.program.jaxpr, len(f.captured) + len(f.program.references))
        for f in closures_in(tree)
    )
