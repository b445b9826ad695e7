"""Traced programs, compared by what they compute."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var

from jaxopt_lite.core.struct import PyTree
from jaxopt_lite.engine.mixed import ByIdentity, hashable

# A program with more numbers than this holds a table of data, which is unlikely to change.
_MOST_LIFTED = 64


class Program:
    """A jaxpr that equals any other with the same operations, so `jit` compiles them once."""

    def __init__(self, jaxpr: Any, outputs: PyTree, input_axes: frozenset[Any]) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        self.output_structure: Any = jax.tree.structure(outputs)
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

    def only(self, wanted: list[bool]) -> "Program":
        """The program that returns a list of the wanted leaves of the result."""
        outvars = list(itertools.compress(self.jaxpr.outvars, wanted))
        outputs = list(itertools.compress(jax.tree.leaves(self.outputs), wanted))
        names = self.jaxpr.debug_info.with_unknown_names()
        return Program(
            self.jaxpr.replace(outvars=outvars, debug_info=names), outputs, self.input_axes
        )

    def __hash__(self) -> int:
        return self._signature[0]

    def __eq__(self, other: object) -> bool:
        return self is other or isinstance(other, Program) and self._signature == other._signature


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
        if isinstance(var, Literal):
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


def lift_floats(program: Program) -> tuple[Program, list[Any]]:
    """Turn the floats written into a program into its first inputs; also return their values."""
    inputs: list[Any] = []
    values: list[Any] = []

    def lift(var: Any) -> Any:
        if (
            not isinstance(var, Literal)
            or np.ndim(var.val)
            or np.asarray(var.val).dtype.kind != "f"
        ):
            return var
        inputs.append(Var(var.aval))
        values.append(np.asarray(var.val, var.aval.dtype))  # type: ignore[attr-defined]
        return inputs[-1]

    jaxpr = program.jaxpr
    # A known exponent compiles to something much faster than an unknown one.
    steps = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(lift, eqn.invars)))
        for eqn in jaxpr.eqns
    ]
    if len(values) > _MOST_LIFTED:
        return program, []
    names = jaxpr.debug_info.with_unknown_names()
    lifted = jaxpr.replace(invars=[*inputs, *jaxpr.invars], eqns=steps, debug_info=names)
    return Program(lifted, program.outputs, program.input_axes), values
