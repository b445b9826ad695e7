"""Traced programs, compared by what they compute."""

import dataclasses
import functools
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxopt_lite.backend import internals
from jaxopt_lite.backend.internals import Aval, Jaxpr, JaxprEqn, Literal, Param, Value, Var
from jaxopt_lite.core import PyTree
from jaxopt_lite.core.control import MeshAxes
from jaxopt_lite.tracing.mixed import ByIdentity, hashable


@dataclasses.dataclass(eq=False, repr=False)
class Program:
    """A jaxpr that equals any other with the same operations, so `jit` compiles them once."""

    jaxpr: Jaxpr
    outputs: PyTree
    input_axes: MeshAxes
    # Each `jax.Ref` that it closes over, by its place among the inputs. No pytree may hold one.
    references: tuple[tuple[int, ByIdentity], ...] = ()

    def __post_init__(self) -> None:
        self.output_structure: PyTreeDef = jax.tree.structure(self.outputs)

    @functools.cached_property
    def _signature(self) -> Hashable:
        return describe(self.jaxpr), self.output_structure, self.references

    @functools.cached_property
    def reverse_only(self) -> bool:
        """Whether some part has a `custom_vjp`, which makes reverse mode the cheaper one."""
        return any("custom_vjp" in eqn.primitive.name for eqn in equations(self.jaxpr))

    @property
    def output_axes(self) -> MeshAxes:
        """The `shard_map` axes along which some output varies."""
        return frozenset().union(*(v.manual_axis_type.varying for v in types(self.jaxpr.outvars)))

    def only(self, wanted: list[bool]) -> "Program":
        """The program that returns a list of the wanted leaves of the result."""
        outvars = list(itertools.compress(self.jaxpr.outvars, wanted))
        outputs = list(itertools.compress(jax.tree.leaves(self.outputs), wanted))
        names = self.jaxpr.debug_info.with_unknown_names()
        jaxpr = self.jaxpr.replace(outvars=outvars, debug_info=names)
        return dataclasses.replace(self, jaxpr=jaxpr, outputs=outputs)

    def __hash__(self) -> int:
        return hash(self._signature)

    def __eq__(self, other: object) -> bool:
        return self is other or isinstance(other, Program) and self._signature == other._signature


def trace(function: Callable[..., PyTree], *inputs: PyTree) -> tuple[Jaxpr, list[Value], PyTree]:
    """A jaxpr that takes the captured values and then the inputs; those values; its results."""
    # The fresh lambda keeps JAX from reusing an earlier trace, whose captures may be stale.
    closed, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*inputs)
    jaxpr = closed.jaxpr
    if closed.consts:
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return jaxpr, list(closed.consts), outputs


def types(variables: Iterable[Var | Literal]) -> list[Aval]:
    return [var.aval for var in variables]


def evaluate(jaxpr: Jaxpr, *values: Value) -> list[Value]:
    return internals.eval_jaxpr(jaxpr, (), *values)


def bind(eqn: JaxprEqn, *values: Value, **changes: Param) -> list[Value]:
    """Apply one operation of a jaxpr to `values`, with some of its parameters changed."""
    primitive = eqn.primitive
    result = primitive.bind(*values, **primitive.get_bind_params(eqn.params | changes))
    return result if primitive.multiple_results else [result]


def _is_jaxpr(value: Param) -> bool:
    return hasattr(value, "eqns")


def inner_programs(eqn: JaxprEqn, *names: str) -> Iterator[Jaxpr]:
    """The jaxprs in the named parameters, or else in all."""
    for value in (eqn.params[name] for name in names or eqn.params):
        yield from filter(_is_jaxpr, value if isinstance(value, tuple) else [value])


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every operation, those of inner programs included."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_programs(eqn):
            yield from equations(inner)


def reachable(jaxpr: Jaxpr, sources: Iterable[int]) -> set[Var]:
    """The variables that may depend on the inputs at `sources`."""
    found = {jaxpr.invars[i] for i in sources}
    for eqn in jaxpr.eqns:
        if any(isinstance(var, Var) and var in found for var in eqn.invars):
            found.update(eqn.outvars)
    return found


def is_ours(code: object) -> bool:
    """Whether a class or function is the library's, and so reads nothing that changes."""
    return str(getattr(code, "__module__", "")).startswith("jaxopt_lite.")


class Description:
    """Nested tuples that are hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or isinstance(other, Description) and self._parts == other._parts


_descriptions: weakref.WeakKeyDictionary[Jaxpr, Description] = weakref.WeakKeyDictionary()


def describe(jaxpr: Jaxpr) -> Description:
    """Equal for two jaxprs only if they compute the same thing.

    Callbacks and rules for derivatives are Python functions, and equal only themselves.
    """
    if jaxpr in _descriptions:
        return _descriptions[jaxpr]
    numbers: dict[Var, int] = {}

    def name(var: Var | Literal) -> Hashable:
        if isinstance(var, Literal):
            return describe_literal(var)
        return numbers.setdefault(var, len(numbers))

    inputs = tuple((name(var), var.aval) for var in (*jaxpr.constvars, *jaxpr.invars))
    steps = tuple(
        (eqn.primitive, tuple(map(name, (*eqn.invars, *eqn.outvars))), describe_params(eqn.params))
        for eqn in jaxpr.eqns
    )
    _descriptions[jaxpr] = Description(inputs, steps, tuple(map(name, jaxpr.outvars)))
    return _descriptions[jaxpr]


def describe_literal(literal: Literal) -> tuple[Aval, bytes]:
    return literal.aval, np.asarray(literal.val).tobytes()


def describe_params(params: dict[str, Param]) -> Hashable:
    def setting(value: Param) -> Hashable:
        if _is_jaxpr(value):
            constants = tuple(map(ByIdentity, getattr(value, "consts", ())))
            return describe(value.jaxpr if hasattr(value, "jaxpr") else value), constants
        if is_ours(rule := getattr(value, "__wrapped__", None)):  # as `custom_vmap` wraps it
            return rule
        return tuple(map(setting, value)) if isinstance(value, tuple | list) else hashable(value)

    return tuple((key, setting(value)) for key, value in params.items())
