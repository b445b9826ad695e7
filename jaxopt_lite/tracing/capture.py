"""Trace a user's function. This happens at every call, so that nothing that it reads is stale."""

import collections
import contextvars
import functools
import threading
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_lite.backend.internals import Jaxpr, Tracer, Value
from jaxopt_lite.core import PyTree, control, settings
from jaxopt_lite.tracing import effects, lapack, modes
from jaxopt_lite.tracing.program import Program, trace, types
from jaxopt_lite.tracing.template import Template, has_rules

# A program that is dropped from this many recent ones may compile again.
_MOST_PROGRAMS = 256

_programs: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_lock = threading.Lock()
# A solve within the function lifts its floats if the outer solve does.
_lifting = contextvars.ContextVar("lifting", default=False)


def is_staged() -> bool:
    """Whether operations are being collected into a program, as under `jit`."""
    return isinstance(lax.iota(jnp.int32, 0), Tracer)


def capture(
    function: Callable[..., PyTree], *inputs: PyTree, either_mode: bool = True
) -> tuple[Program, list[Value]]:
    """The program, and the captured values that are its first inputs."""
    # In a Python loop, a float is likely to change; under `jit`, XLA gains from knowing it.
    lift = (_lifting.get() or not is_staged()) and not control.inside_shard_map()
    token = _lifting.set(lift)
    try:
        jaxpr, captured, outputs = trace(settings.users()(functools.partial(function)), *inputs)
    finally:
        _lifting.reset(token)
    jaxpr = effects.discharge_local_references(jaxpr)
    axes = control.varying_axes(inputs) if control.inside_shard_map() else frozenset()

    def program(jaxpr: Jaxpr, *rules: Jaxpr) -> Program:
        if either_mode and _needs_either_mode(jaxpr, *rules):
            jaxpr = trace(functools.partial(modes.call, jaxpr), *types(jaxpr.invars))[0]
        return Program(jaxpr, outputs, axes)

    if not (lift or has_rules(jaxpr)):
        return program(jaxpr), captured
    template = Template.of(jaxpr, captured, lift)

    def replayed() -> Program:
        given = *map(jax.typeof, template.captured), *types(jaxpr.invars[len(captured) :])
        return program(trace(template, *given)[0], *template.rules)

    key = template.key, jax.tree.structure(outputs), axes, either_mode, jax.enable_x64.value
    return _cached(key, replayed), template.captured


def _needs_either_mode(jaxpr: Jaxpr, *rules: Jaxpr) -> bool:
    useful = any(modes.may_lack_a_mode(x) or lapack.can_hang(x) for x in (jaxpr, *rules))
    return useful and not effects.has_outer_effects(jaxpr)


def _cached(key: Hashable, make: Callable[[], Program]) -> Program:
    """A replay makes new rules, which equal no others, so equal templates must share one."""
    program = _programs.get(key) or make()
    with _lock:
        _programs[key] = program
        _programs.move_to_end(key)
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    return program
