"""The rules of `custom_jvp` and `custom_vjp` as traced programs, and functions built from those.

JAX keeps a rule as a Python function, and calls it when it needs it. Such a rule cannot be
compared with another, may by then read other values, and keeps alive all that it refers to.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero, zero_from_primal

from jaxopt_lite.backend.internals import Aval, Jaxpr, JaxprEqn, Value
from jaxopt_lite.core import PyTree, control
from jaxopt_lite.tracing.program import bind, trace, types

CALLS = ("custom_jvp_call", "custom_vjp_call")

T = TypeVar("T")
# Some of the inputs or outputs of a function, by their places.
ByPlace: TypeAlias = dict[int, Array]
# A jaxpr, and the captured values that are its first inputs.
Traced: TypeAlias = tuple[Jaxpr, list[Value]]
Flat: TypeAlias = Callable[..., list[Array]]
# Results and their tangents, of which some may be symbolic zeros.
Duals: TypeAlias = tuple[list[Array], list[Value]]


def is_inexact(aval: Aval) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def restrict(function: Callable[..., T], values: Sequence[Value]) -> Callable[[ByPlace], T]:
    """`function(*values)` as a function of some of them."""
    return lambda varied: function(*(varied.get(i, value) for i, value in enumerate(values)))


def _inexact(values: Sequence[Value], first: int = 0) -> ByPlace:
    return {i: x for i, x in enumerate(values) if i >= first and is_inexact(jax.typeof(x))}


def trace_rule(eqn: JaxprEqn) -> list[Traced]:
    """The rule of a `custom_jvp`, or the forward and backward rules of a `custom_vjp`."""
    inputs, first = types(eqn.invars), eqn.params["num_consts"]

    def at(primals: Sequence[Array]) -> Callable[[ByPlace], list[Array]]:
        return restrict(lambda *values: bind(eqn, *values), primals)

    if eqn.primitive.name == "custom_jvp_call":

        def jvp(primals: list[Array], tangents: ByPlace) -> tuple[list[Array], ByPlace]:
            results, outgoing = jax.jvp(at(primals), (_inexact(primals, first),), (tangents,))
            return results, _inexact(outgoing)

        varied = {i: aval for i, aval in enumerate(inputs) if i >= first and is_inexact(aval)}
        return [trace(jvp, inputs, varied)[:2]]

    def forward(primals: list[Array]) -> tuple[list[Array], Callable]:
        def differentiable(varied: ByPlace) -> tuple[ByPlace, list[Array]]:
            results = at(primals)(varied)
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


def with_rule(body: Flat, rule: Sequence[Flat], size: int, first: int, count: int) -> Flat:
    """A function with the `rule` that `trace_rule` found, and `count` results.

    Each part takes the `size` values that the function and its rule close over, and then its own
    inputs. A rule says nothing of those values, nor of the function's `first` inputs. Their share
    of the derivative comes from `body`.
    """
    if len(rule) == 1:
        return _with_jvp(body, rule[0], size + first, count)
    return _with_vjp(body, rule[0], rule[1], size, size + first, count)


def _with_jvp(body: Flat, jvp: Flat, first: int, count: int) -> Flat:
    def rule(primals: Sequence[Array], tangents: Sequence[Value]) -> Duals:
        found = jvp(*primals, *(_dense(tangents[i]) for i in _inexact(primals, first)))
        results = found[:count]
        outgoing = dict(zip(_inexact(results), found[count:], strict=True))
        closed = {i: tangents[i] for i in _inexact(primals[:first])}
        if nonzero := {i: t for i, t in closed.items() if not isinstance(t, SymbolicZero)}:
            at = {i: primals[i] for i in nonzero}
            more = jax.jvp(restrict(body, primals), (at,), (nonzero,))[1]
            outgoing = {i: tangent + more[i] for i, tangent in outgoing.items()}
        return results, [
            outgoing[i] if i in outgoing else zero_from_primal(result, symbolic_zeros=True)
            for i, result in enumerate(results)
        ]

    function = jax.custom_jvp(body)
    function.defjvp(rule, symbolic_zeros=True)
    return function


def _with_vjp(body: Flat, forward: Flat, backward: Flat, size: int, first: int, count: int) -> Flat:
    def forward_rule(*marked: CustomVJPPrimal) -> tuple[list[Array], PyTree]:
        primals = [primal.value for primal in marked]
        found, pullback = forward(*primals), None
        if varied := {i: x for i, x in _inexact(primals[:first]).items() if marked[i].perturbed}:
            pullback = jax.vjp(lambda some: _inexact(restrict(body, primals)(some)), varied)[1]
        # As keys, the places of the inputs that the rule covers pass without being traced.
        places = dict.fromkeys(_inexact(primals, first)), [None] * len(primals)
        return found[:count], (primals[:size], found[count:], pullback, places)

    def backward_rule(saved: PyTree, cotangents: Sequence[Value]) -> tuple[Array | None, ...]:
        closed, residuals, pullback, (covered, inputs) = saved
        given = {i: _dense(ct) for i, ct in enumerate(cotangents) if is_inexact(ct)}
        found = dict(zip(covered, backward(*closed, *residuals, *given.values()), strict=True))
        if pullback is not None:
            found |= pullback(given)[0]
        return tuple(map(found.get, range(len(inputs))))

    function = jax.custom_vjp(body)
    function.defvjp(forward_rule, backward_rule, symbolic_zeros=True)
    return function
