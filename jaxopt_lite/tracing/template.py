"""A user's traced function, split into its operations and the numbers that it captured.

Two calls with equal templates share one compiled program. Unlike a jaxpr, a template also holds
the rules for derivatives as operations, and so no Python function that could read other values.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxopt_lite.backend.internals import Aval, Jaxpr, JaxprEqn, Literal, Param, Tracer, Value, Var
from jaxopt_lite.tracing import rules
from jaxopt_lite.tracing.program import (
    Description,
    bind,
    describe_literal,
    describe_params,
    equations,
    inner_programs,
)

# A program with more different floats than this holds a table, which is unlikely to change.
_MOST_LIFTED = 64
# Rules that call ever new functions with rules are traced to this order, and then left to JAX.
_DEEPEST_RULE = 3
# The operations that are opened, and the parameters that hold their programs. A jitted function
# is not: it is JAX that decides when to trace that again.
_OPENED = {
    "cond": ("branches",),
    "remat2": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
}

# Where a rule and its function are in the source, and the `_outline` of that function.
_RuleName = tuple[list[str], list[tuple]]


class _Block(NamedTuple):
    """A jaxpr whose values are numbered slots. The numbers run through the whole template."""

    inputs: tuple[int, ...]
    steps: tuple["_Step", ...]
    outputs: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class _Step:
    key: Hashable  # the primitive and its parameters
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    eqn: JaxprEqn = dataclasses.field(compare=False)
    blocks: tuple[_Block, ...] = ()  # an opened step's programs: for a rule, after the body
    closed: tuple[int, ...] = ()  # the slots that an outermost rule reads, besides its inputs
    caller: int | None = None  # for a function that its own rule calls, the depth of that rule


def has_rules(jaxpr: Jaxpr) -> bool:
    """Whether a template of `jaxpr` would trace some rule."""
    return any(
        eqn.primitive.name in rules.CALLS
        or (eqn.primitive.name in _OPENED and any(map(has_rules, inner_programs(eqn))))
        for eqn in jaxpr.eqns
    )


class Template:
    """It is called with `captured` and then the inputs, and equals any that computes the same.

    Attributes:
        captured: The arrays that the function and its rules close over, and any lifted floats.
        rules: The jaxprs of the rules.
    """

    def __init__(self, reader: "_Reader", block: _Block, lift: bool) -> None:
        self._block, self._captured_at = block, dict(reader.captured_at)
        self.captured, self.rules = list(reader.captured), reader.rules
        floats = {slot: reader.literals[slot] for slot in reader.floats if lift}
        # Equal floats share a place only if they must, since one of them may change alone.
        names = {
            slot: slot if len(floats) <= _MOST_LIFTED else describe_literal(literal)
            for slot, literal in floats.items()
        }
        places: dict[Hashable, int] = {}
        for slot, name in names.items() if len(set(names.values())) <= _MOST_LIFTED else ():
            if name not in places:
                places[name] = len(self.captured)
                self.captured.append(np.asarray(floats[slot].val, reader.types[slot].dtype))
            self._captured_at[slot] = places[name]
        fixed = {slot: x for slot, x in reader.literals.items() if slot not in self._captured_at}
        self._replay = _Replay({slot: literal.val for slot, literal in fixed.items()})
        self.key = Description(
            block,
            tuple(self._captured_at.items()),
            tuple((slot, describe_literal(literal)) for slot, literal in fixed.items()),
            tuple(reader.types),
        )

    @classmethod
    def of(cls, jaxpr: Jaxpr, captured: Sequence[Value], lift: bool) -> "Template":
        """`captured` are the first inputs of `jaxpr`. With `lift`, its floats join them."""
        reader = _Reader()
        return cls(reader, reader.read(jaxpr, captured), lift)

    def __call__(self, *values: Array) -> list[Array]:
        known = {slot: values[place] for slot, place in self._captured_at.items()}
        return self._replay.block(self._block, known, values[len(self.captured) :])


class _Reader:
    """Numbers the values of a jaxpr, of its inner programs and of its rules."""

    def __init__(self) -> None:
        self.types: list[Aval] = []  # of each slot
        self.literals: dict[int, Literal] = {}
        self.floats: list[int] = []
        self.captured: list[Value] = []
        self.captured_at: dict[int, int] = {}
        self.rules: list[Jaxpr] = []
        self._slots: dict[Var, int] = {}
        self._callers: list[_RuleName] = []
        self._closed: list[int] = []

    def read(self, jaxpr: Jaxpr, captured: Sequence[Value] = ()) -> _Block:
        """`captured` stands for the first inputs."""
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        outer = self._slots
        given = dict(zip(inputs, map(self._capture, captured), strict=False))
        self._slots = outer | given
        own = tuple(map(self._define, inputs[len(captured) :]))
        steps, outputs = tuple(map(self._step, jaxpr.eqns)), tuple(map(self._use, jaxpr.outvars))
        self._slots = outer
        return _Block(own, steps, outputs)

    def _new(self, aval: Aval) -> int:
        self.types.append(aval)
        return len(self.types) - 1

    def _define(self, var: Var) -> int:
        self._slots[var] = self._new(var.aval)
        return self._slots[var]

    def _capture(self, value: Value) -> int:
        # A rule may close over a value that the function computed. Its tracer names the variable.
        var = getattr(value, "val", None) if isinstance(value, Tracer) else None
        if isinstance(var, Literal) or isinstance(var, Var) and var in self._slots:
            slot = self._use(var)
        else:
            slot = self._new(jax.typeof(value))
            self.captured_at[slot] = len(self.captured)
            self.captured.append(value)
        self._closed.append(slot)
        return slot

    def _use(self, var: Var | Literal, is_exponent: bool = False) -> int:
        if not isinstance(var, Literal):
            return self._slots[var]
        slot, value = self._new(var.aval), np.asarray(var.val)
        self.literals[slot] = var
        self._closed.append(slot)
        # A known power such as 2 or ½ compiles to something much faster than an unknown one.
        is_fast_power = is_exponent and value in (-1, -0.5, 0.5, 2, 3)
        if value.dtype.kind in "fc" and not value.ndim and not is_fast_power:
            self.floats.append(slot)
        return slot

    def _step(self, eqn: JaxprEqn) -> _Step:
        name = eqn.primitive.name
        inputs = tuple(self._use(x, name == "pow" and i == 1) for i, x in enumerate(eqn.invars))
        opened: dict[str, Param] = {}
        if name in rules.CALLS:
            eqn, opened = self._open_rule(eqn)
        elif name in _OPENED and not eqn.effects and not eqn.params.get("branches_platforms"):
            opened = {"blocks": tuple(map(self._inner, inner_programs(eqn, *_OPENED[name])))}
            eqn = _keeping(eqn, eqn.params.keys() - _OPENED[name])
        key = eqn.primitive, opened.pop("key", None) or describe_params(eqn.params)
        return _Step(key, inputs, tuple(map(self._define, eqn.outvars)), eqn, **opened)

    def _inner(self, closed: Param) -> _Block:
        jaxpr = closed.jaxpr if hasattr(closed, "jaxpr") else closed
        return self.read(jaxpr, getattr(closed, "consts", ()))

    def _open_rule(self, eqn: JaxprEqn) -> tuple[JaxprEqn, dict[str, Param]]:
        body = eqn.params["call_jaxpr"]
        source = eqn.params.get("jvp_jaxpr_fun") or eqn.params["fwd_jaxpr_thunk"]
        places = [part.debug_info.func_src_info for part in (source, body.jaxpr)]
        # Most rules call their own function, which shows in the same source and operations.
        name = places, _outline(body.jaxpr)
        bare = _keeping(eqn, {"num_consts"})
        if name in self._callers:
            return bare, {"caller": self._callers.index(name)}
        if not (traced := self._trace_rule(eqn)):
            return eqn, {}
        self.rules += [jaxpr for jaxpr, _ in traced]
        if eqn.params["symbolic_zeros"]:
            return eqn, {"key": self._compare_only(eqn, traced, name)}
        start = len(self._closed)
        self._callers.append(name)
        blocks = (self._inner(body), *(self.read(*part) for part in traced))
        self._callers.pop()
        closed = () if self._callers else tuple(dict.fromkeys(self._closed[start:]))
        return bare, {"blocks": blocks, "closed": closed}

    def _trace_rule(self, eqn: JaxprEqn) -> list[rules.Traced] | None:
        if len(self._callers) >= _DEEPEST_RULE:
            return None
        try:
            return rules.trace_rule(eqn)
        except jax.errors.UnexpectedTracerError:
            raise
        except Exception:  # A rule may refuse to run. JAX raises that again if it is needed.
            return None

    def _compare_only(self, eqn: JaxprEqn, traced: list[rules.Traced], name: _RuleName) -> Hashable:
        """A rule that asks which inputs vary has too many cases to trace, so one stands for all."""
        reader = _Reader()
        reader._callers = [*self._callers, name]
        blocks = [reader._inner(eqn.params["call_jaxpr"]), *(reader.read(*part) for part in traced)]
        keys = tuple(Template(reader, block, lift=False).key for block in blocks)
        return None if reader.captured else (keys, eqn.params["num_consts"])


def _keeping(eqn: JaxprEqn, names: set[str]) -> JaxprEqn:
    return eqn.replace(params={key: value for key, value in eqn.params.items() if key in names})


def _outline(jaxpr: Jaxpr) -> list[tuple]:
    """The operations without their rules, which differ in each trace."""

    def outline(eqn: JaxprEqn) -> tuple:
        inputs = [describe_literal(x) if isinstance(x, Literal) else x.aval for x in eqn.invars]
        has_programs = any(True for _ in inner_programs(eqn))
        params = {key: x for key, x in eqn.params.items() if not has_programs or type(x) is int}
        return eqn.primitive, inputs, describe_params(params)

    return list(map(outline, equations(jaxpr)))


class _Replay(NamedTuple):
    """Runs the steps of a template. JAX turns the slots that a loop reads into its inputs."""

    constants: dict[int, Value]
    callers: tuple[_Step, ...] = ()

    def block(self, block: _Block, known: dict[int, Value], inputs: Sequence[Value]) -> list[Value]:
        values = self.constants | known | dict(zip(block.inputs, inputs, strict=True))
        for step in block.steps:
            with step.eqn.ctx.manager:
                results = self._step(step, values, [values[slot] for slot in step.inputs])
            values.update(zip(step.outputs, results, strict=True))
        return [values[slot] for slot in block.outputs]

    def _step(self, step: _Step, known: dict[int, Value], inputs: list[Value]) -> Sequence[Value]:
        if step.caller is not None:
            replay = self._replace(callers=self.callers[: step.caller + 1])
            return replay._call_with_rule(known, inputs)
        if not step.blocks:
            return bind(step.eqn, *inputs)
        if step.eqn.primitive.name in rules.CALLS:
            return self._replace(callers=(*self.callers, step))._call_with_rule(known, inputs)

        def function(block: _Block) -> rules.Flat:
            return lambda *values: self.block(block, known, values)

        return _control_flow(step.eqn, list(map(function, step.blocks)), inputs)

    def _call_with_rule(self, known: dict[int, Value], inputs: list[Value]) -> list[Value]:
        step = self.callers[-1]
        slots = [slot for slot in self.callers[0].closed if slot not in self.constants]
        size, first = len(slots), step.eqn.params["num_consts"]

        def part(block: _Block) -> rules.Flat:
            return lambda *xs: self.block(block, dict(zip(slots, xs, strict=False)), xs[size:])

        body, *rule = map(part, step.blocks)
        function = rules.with_rule(body, rule, size, first, len(step.outputs))
        return function(*(known[slot] for slot in slots), *inputs)


def _control_flow(eqn: JaxprEqn, parts: list[rules.Flat], inputs: list[Value]) -> Sequence[Value]:
    name, params = eqn.primitive.name, eqn.params
    if name == "cond":
        return lax.switch(inputs[0], parts, *inputs[1:])
    if name == "remat2":
        prevent_cse = bool(np.any(params["prevent_cse"]))
        return jax.checkpoint(parts[0], prevent_cse=prevent_cse, policy=params["policy"])(*inputs)
    if name == "while":
        tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: parts[0](*inputs[:tested], *carry)[0],
            lambda carry: parts[1](*inputs[tested:fixed], *carry),
            inputs[fixed:],
        )
    if "ft_in" in params:  # from JAX 0.11
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]

    def body(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
        results = parts[0](*inputs[:fixed], *carry, *row)
        return results[:carried], results[carried:]

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(body, inputs[fixed:][:carried], inputs[fixed:][carried:], **options)
    return [*carry, *rows]
