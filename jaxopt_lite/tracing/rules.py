"""The rules of `custom_jvp` and `custom_vjp` as traced programs, and functions built from those.

JAX keeps a rule as a Python function, and calls it when it needs it. Such a rule cannot be
compared with another, may by then read other values, and keeps alive all that it refers to.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxopt_lite.backend.internals import Jaxpr, JaxprEqn
from jaxopt_lite.core import control
from jaxopt_lite.tracing.program import Aval, bind, trace, types

CALLS = ("custom_jvp_call", "custom_vjp_call")

# A jaxpr, and the captured values that are its first inputs.
Traced: TypeAlias = tuple[Jaxpr, list[Any]]
Flat: TypeAlias = Callable[..., list[Array]]
# Takes the values that the function and its rule close over, and then its own inputs.
Part: TypeAlias = Callable[[Sequence[Array], Sequence[Array]], list[Array]]


def is_inexact(aval: Aval) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def partly(function: Callable[..., Any], values: Sequence[Any]) -> Callable[[dict[int, Any]], Any]:
    """`function(*values)` as a function of some of them, by their places."""
    return lambda moved: function(*(moved.get(i, value) for i, value in enumerate(values)))


def _inexact(values: Sequence[Any], first: int = 0) -> dict[int, Any]:
    return {i: x for i, x in enumerate(values) if i >= first and is_inexact(jax.typeof(x))}


def trace_rule(eqn: JaxprEqn) -> list[Traced]:
    """The rule of a `custom_jvp`, or the forward and backward rules of a `custom_vjp`."""
    inputs, first = types(eqn.invars), eqn.params["num_consts"]

    def at(primals: Sequence[Array]) -> Callable[[dict[int, Array]], list[Array]]:
        return partly(lambda *values: bind(eqn, *values), primals)

    if eqn.primitive.name == "custom_jvp_call":

        def push(primals: list[Array], tangents: dict[int, Array]) -> Any:
            results, changes = jax.jvp(at(primals), (_inexact(primals, first),), (tangents,))
            return results, _inexact(changes)

        moved = {i: aval for i, aval in enumerate(inputs) if i >= first and is_inexact(aval)}
        return [trace(push, inputs, moved)[:2]]

    def forward(primals: list[Array]) -> Any:
        def differentiable(moved: dict[int, Array]) -> Any:
            results = at(primals)(moved)
            return _inexact(results), results

        _, pullback, results = jax.vjp(differentiable, _inexact(primals, first), has_aux=True)
        return results, pullback

    jaxpr, captured, shapes = trace(forward, inputs)
    results, pullback = jax.tree.unflatten(jax.tree.structure(shapes), types(jaxpr.outvars))
    cotangents = {i: aval for i, aval in enumerate(results) if is_inexact(aval)}
    return [(jaxpr, captured), trace(lambda f, ct: f(ct), pullback, cotangents)[:2]]


def zeros(aval: Aval) -> Array:
    return control.vary(jnp.zeros(aval.shape, aval.dtype), aval.manual_axis_type.varying)


def _dense(tangent: Array | SymbolicZero) -> Array:
    return zeros(tangent.aval) if isinstance(tangent, SymbolicZero) else tangent


def with_rule(body: Part, rule: Sequence[Part], first: int, count: int) -> Part:
    """A function with the `rule` that `trace_rule` found, and `count` results.

    A rule says nothing of the values that the function closes over, which include its `first`
    inputs. Their share of the derivative comes from `body`.
    """

    def call(closed: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
        size = len(closed)

        def spread(part: Part) -> Flat:
            return lambda *values: part(values[:size], values[size:])

        if len(rule) == 1:
            function = _with_jvp(spread(body), spread(rule[0]), size + first, count)
        else:
            ahead, back = map(spread, rule)
            function = _with_vjp(spread(body), ahead, back, size, size + first, count)
        return function(*closed, *inputs)

    return call


def _with_jvp(body: Flat, push: Flat, first: int, count: int) -> Flat:
    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
        found = push(*primals, *(_dense(tangents[i]) for i in _inexact(primals, first)))
        results = found[:count]
        changes = dict(zip(_inexact(results), found[count:], strict=True))
        moves = {
            i: tangents[i]
            for i in _inexact(primals[:first])
            if not isinstance(tangents[i], SymbolicZero)
        }
        if moves:
            more = jax.jvp(partly(body, primals), ({i: primals[i] for i in moves},), (moves,))[1]
            changes = {i: change + more[i] for i, change in changes.items()}
        return results, [
            changes[i] if i in changes else zero_from_primal(result, symbolic_zeros=True)
            for i, result in enumerate(results)
        ]

    function = jax.custom_jvp(body)
    function.defjvp(rule, symbolic_zeros=True)
    return function


def _with_vjp(body: Flat, ahead: Flat, back: Flat, size: int, first: int, count: int) -> Flat:
    def forward(*marked: Any) -> Any:
        primals = [primal.value for primal in marked]
        found, pullback = ahead(*primals), None
        if moved := {i: x for i, x in _inexact(primals[:first]).items() if marked[i].perturbed}:
            pullback = jax.vjp(lambda some: _inexact(partly(body, primals)(some)), moved)[1]
        # As keys, the places of the inputs that the rule covers pass without being traced.
        places = dict.fromkeys(_inexact(primals, first)), [None] * len(primals)
        return found[:count], (primals[:size], found[count:], pullback, places)

    def backward(saved: Any, cotangents: Sequence[Any]) -> tuple[Array | None, ...]:
        closed, residuals, pullback, (covered, inputs) = saved
        given = {i: _dense(ct) for i, ct in enumerate(cotangents) if is_inexact(ct)}
        found = dict(zip(covered, back(*closed, *residuals, *given.values()), strict=True))
        if pullback is not None:
            found |= pullback(given)[0]
        return tuple(map(found.get, range(len(inputs))))

    function = jax.custom_vjp(body)
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function
