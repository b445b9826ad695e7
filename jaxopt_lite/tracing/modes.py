"""Both modes of autodiff for a function that JAX gives only one.

A `custom_vjp` has no forward mode, and a `while_loop` no reverse mode. But the two modes apply a
linear map and its transpose, and either one gives the other: at worst, by applying it to every
unit vector. A primitive holds the function and its derivatives, and does so where JAX would fail.
As `vmap` meets them all there, it is also the place that keeps batches of `lapack` calls small.
"""

import functools
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.backend.internals import Jaxpr, Literal, ad, batching, core, mlir
from jaxopt_lite.core import control, settings
from jaxopt_lite.core.layout import Layout
from jaxopt_lite.tracing import lapack
from jaxopt_lite.tracing.program import (
    Aval,
    equations,
    evaluate,
    inner_programs,
    reached,
    trace,
    types,
)
from jaxopt_lite.tracing.rules import is_inexact, partly, zeros

NAME = "either_mode"

# These lack one mode, or can be part of a rule that does.
_ONE_SIDED = {"custom_vjp_call", "ffi_call", "pure_callback", "while"}
# Unit vectors go through a map this many at a time, which bounds the memory.
_UNITS_AT_ONCE = 64


class DerivativeError(TypeError, ValueError):
    """A function lacks a derivative in both modes. JAX raises either of these types for that."""

    def __init__(self, cause: Exception) -> None:
        super().__init__(
            "This needs a derivative that JAX can take in neither forward nor reverse mode. "
            "Newton's method, and the derivative of a minimum or of a fit, need the second "
            "derivative of your function, which Diffrax's default adjoint and some custom_vjp "
            "rules lack. Pass adjoint=diffrax.ForwardMode() to diffeqsolve; for a rule of your "
            f"own, write a jax.custom_jvp. JAX says: {cause}"
        )


def may_lack_a_mode(jaxpr: Jaxpr) -> bool:
    return any(
        eqn.primitive.name in _ONE_SIDED
        # A solve within the function has both modes.
        or ("plan" not in eqn.params and any(map(may_lack_a_mode, inner_programs(eqn))))
        for eqn in jaxpr.eqns
    )


def call(jaxpr: Jaxpr, *values: Array) -> list[Array]:
    """`evaluate(jaxpr, *values)`, with both modes of autodiff."""
    return _call.bind(*values, jaxpr=jaxpr, linear=0)


class _Derived(NamedTuple):
    jaxpr: Jaxpr
    captured: list[Array]
    linear: int = 0  # how many of the last inputs are tangents, if JAX can only transpose it

    @classmethod
    def trace(cls, function: Callable[..., Any], *inputs: Any) -> "_Derived":
        return cls(*trace(function, *inputs)[:2])

    def __call__(self, *values: Array) -> list[Array]:
        return _call.bind(*self.captured, *values, jaxpr=self.jaxpr, linear=self.linear)


def _remembered(derive: Callable[..., Any]) -> Callable[..., Any]:
    """A solve differentiates in many places, and an ODE solver takes seconds to trace."""
    known: weakref.WeakKeyDictionary[Jaxpr, dict[Any, Any]] = weakref.WeakKeyDictionary()

    @functools.wraps(derive)
    def remembered(jaxpr: Jaxpr, *choices: Any) -> Any:
        entries, key = known.setdefault(jaxpr, {}), (choices, jax.enable_x64.value)
        if key not in entries:
            with settings.defaults():
                entries[key] = derive(jaxpr, *choices)
        return entries[key]

    return remembered


def _split(values: Sequence[Any], places: Sequence[int]) -> tuple[list[Any], list[Any]]:
    """The values that are not at `places`, and those that are."""
    return [x for i, x in enumerate(values) if i not in places], [values[i] for i in places]


def _linear_map(
    function: Callable[..., list[Array]],
    fixed: Sequence[Array],
    sources: Sequence[int],
    targets: Sequence[int],
) -> Callable[[list[Array]], list[Array]]:
    """`function` from the inputs at `sources` to the outputs at `targets`."""

    def apply(vectors: list[Array]) -> list[Array]:
        given, others = dict(zip(sources, vectors, strict=True)), iter(fixed)
        count = len(fixed) + len(sources)
        results = function(*(given[i] if i in given else next(others) for i in range(count)))
        return [results[i] for i in targets]

    return apply


@_remembered
def _linearised(jaxpr: Jaxpr, moved: tuple[int, ...]) -> tuple[_Derived, _Derived]:
    """inputs ↦ (results, residuals), and (residuals, tangents) ↦ the tangents of the results."""
    inputs, changing = types(jaxpr.invars), _changing(jaxpr, moved)

    def ahead(*primals: Array) -> Any:
        def function(some: dict[int, Array]) -> Any:
            results = partly(functools.partial(evaluate, jaxpr), primals)(some)
            return [results[i] for i in changing], results

        _, push, results = jax.linearize(function, {i: primals[i] for i in moved}, has_aux=True)
        return results, push

    forward, captured, shapes = trace(ahead, *inputs)
    push = jax.tree.unflatten(jax.tree.structure(shapes), types(forward.outvars))[1]
    linear = _Derived.trace(lambda f, t: f(t), push, {i: inputs[i] for i in moved})
    if any(eqn.primitive.name == "custom_lin" for eqn in equations(linear.jaxpr)):
        linear = linear._replace(linear=len(moved))
    return _Derived(forward, captured), linear


def _reached(jaxpr: Jaxpr, sources: Iterable[int]) -> list[bool]:
    """Which outputs may depend on the inputs at `sources`."""
    found = reached(jaxpr, sources)
    return [not isinstance(var, Literal) and var in found for var in jaxpr.outvars]


def _changing(jaxpr: Jaxpr, moved: tuple[int, ...]) -> list[int]:
    pairs = enumerate(zip(types(jaxpr.outvars), _reached(jaxpr, moved), strict=True))
    return [i for i, (aval, moves) in pairs if is_inexact(aval) and moves]


@_remembered
def _transposed(
    jaxpr: Jaxpr, linear: int, sources: tuple[int, ...], targets: tuple[int, ...]
) -> _Derived:
    """(the other inputs, cotangents at `targets`) ↦ cotangents at `sources`."""
    others, vectors = _split(types(jaxpr.invars), sources)

    def derive(transpose: Callable[..., Any]) -> _Derived:
        def apply(fixed: list[Array], cotangents: list[Array]) -> list[Array]:
            function = _linear_map(functools.partial(evaluate, jaxpr), fixed, sources, targets)
            return transpose(function, vectors, cotangents)

        return _Derived.trace(apply, others, _split(types(jaxpr.outvars), targets)[1])

    try:
        return derive(lambda f, like, ct: jax.linear_transpose(f, list(map(zeros, like)))(ct))
    except Exception as error:  # Each operation has its own way to refuse.
        if linear:
            raise DerivativeError(error) from error
    try:
        return derive(functools.partial(_by_units, jax.vmap))
    except NotImplementedError:  # A callback may have no rule for `vmap`.
        return derive(functools.partial(_by_units, lambda f: functools.partial(lax.map, f)))


def _by_units(
    each: Callable[[Callable[[Array], Array]], Callable[[Array], Array]],
    function: Callable[[list[Array]], list[Array]],
    like: list[Aval],
    cotangents: list[Array],
) -> list[Array]:
    """Entry i of Aᵀy is yᵀ(Aeᵢ)."""
    layout = Layout.of(like)

    def entry(i: Array) -> Any:
        unit = layout.unflatten((jnp.arange(layout.size, dtype=i.dtype) == i).astype(layout.dtype))
        axes = [aval.manual_axis_type.varying for aval in like]
        images = function(list(map(control.vary, unit, axes)))
        products = [jnp.sum(y * image).real for y, image in zip(cotangents, images, strict=True)]
        return [product.astype(layout.dtype) for product in products]

    rounds = max(-(-layout.size // _UNITS_AT_ONCE), 1)
    units = jnp.arange(rounds * -(-layout.size // rounds), dtype=jnp.int32)
    found = lax.map(each(entry), units.reshape(rounds, -1)) if rounds > 1 else each(entry)(units)
    totals = list(map(zeros, like))
    for vector in found:
        for i, part in enumerate(layout.unflatten(vector.ravel()[: layout.size])):
            # An input that the devices share gets the sum of their cotangents.
            shared = control.varying_axes(part) - like[i].manual_axis_type.varying
            totals[i] += jnp.conj(lax.psum(part, tuple(shared)) if shared else part)
    return totals


@_remembered
def _runnable(jaxpr: Jaxpr, linear: int) -> _Derived:
    """A map that JAX can only transpose, as the transpose of its transpose."""
    if not linear:
        return _Derived(jaxpr, [])
    count, results = len(jaxpr.invars), len(jaxpr.outvars)
    back = _transposed(jaxpr, linear, tuple(range(count - linear, count)), tuple(range(results)))
    count = len(back.jaxpr.invars)
    again = _transposed(back.jaxpr, 0, tuple(range(count - results, count)), tuple(range(linear)))
    return _Derived(again.jaxpr, [*again.captured, *back.captured])


@_remembered
def _mapped(
    jaxpr: Jaxpr, size: int, axes: tuple[int | None, ...], *inputs: Aval
) -> tuple[_Derived, list[int | None]]:
    """The program for a batch, and the axes of its results."""
    batched = {i: axis for i, axis in enumerate(axes) if axis is not None}
    places = [0 if has else None for has in _reached(jaxpr, batched)]
    function = functools.partial(evaluate, jaxpr)
    whole = _Derived.trace(jax.vmap(function, axes, places), *inputs)
    width = lapack.safe_width(jaxpr, whole.jaxpr, size)
    if width == size or size == 0:
        return whole, places

    def in_turn(*values: Array) -> list[Array]:
        rows = {i: jnp.moveaxis(values[i], axis, 0) for i, axis in batched.items()}
        results = lax.map(partly(function, values), rows, batch_size=width if width > 1 else None)
        return [x[0] if place is None else x for x, place in zip(results, places, strict=True)]

    return _Derived.trace(in_turn, *inputs), places


@_remembered
def has_second_derivative(jaxpr: Jaxpr, first: int) -> bool:
    """Whether it has one in its inputs from `first` on."""
    if not any(eqn.primitive is _call for eqn in jaxpr.eqns):
        return True

    def probe(*values: Array) -> Any:
        def total(x: dict[int, Array]) -> Array:
            results = partly(functools.partial(evaluate, jaxpr), values)(x)
            return sum((jnp.sum(jnp.abs(y) ** 2) for y in results if is_inexact(y)), jnp.zeros(()))

        gradient, pullback = jax.vjp(jax.grad(total), dict(list(enumerate(values))[first:]))
        return pullback(gradient)

    try:
        trace(probe, *types(jaxpr.invars))
    except DerivativeError:
        return False
    return True


def _run(*values: Array, jaxpr: Jaxpr, linear: int) -> list[Array]:
    runnable = _runnable(jaxpr, linear)
    return evaluate(runnable.jaxpr, *runnable.captured, *values)


def _push(primals: Sequence[Array], tangents: Sequence[Any], jaxpr: Jaxpr, linear: int) -> Any:
    jaxpr, captured, _ = _runnable(jaxpr, linear)
    moves = {
        len(captured) + i: tangent
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and is_inexact(jax.typeof(tangent))
    }
    try:
        ahead, push = _linearised(jaxpr, tuple(moves))
    except Exception as error:
        raise DerivativeError(error) from error
    found, count = ahead(*captured, *primals), len(jaxpr.outvars)
    pushed = push(*found[count:], *moves.values())
    changes = dict(zip(_changing(jaxpr, tuple(moves)), pushed, strict=True))
    still = [ad.Zero(aval.to_tangent_aval()) for aval in types(jaxpr.outvars)]
    return found[:count], [changes.get(i, zero) for i, zero in enumerate(still)]


def _pull(cotangents: Sequence[Any], *values: Any, jaxpr: Jaxpr, linear: int) -> list[Any]:
    sources = tuple(i for i, value in enumerate(values) if ad.is_undefined_primal(value))
    targets = tuple(i for i, ct in enumerate(cotangents) if not isinstance(ct, ad.Zero))
    if not targets:
        return [None] * len(values)
    back = _transposed(jaxpr, linear, sources, targets)
    found = back(*_split(values, sources)[0], *_split(cotangents, targets)[1])
    return list(map(dict(zip(sources, found, strict=True)).get, range(len(values))))


def _batch(axis: Any, values: Sequence[Array], axes: Any, jaxpr: Jaxpr, linear: int) -> Any:
    if all(place is None for place in axes):
        return _call.bind(*values, jaxpr=jaxpr, linear=linear), [None] * len(jaxpr.outvars)
    jaxpr, captured, _ = _runnable(jaxpr, linear)
    values, axes = [*captured, *values], (*[None] * len(captured), *axes)
    mapped, places = _mapped(jaxpr, axis.size, axes, *map(jax.typeof, values))
    return mapped(*values), places


_call = core.Primitive(NAME)
_call.multiple_results = True
_call.def_impl(_run)
_call.def_effectful_abstract_eval(lambda *_, jaxpr, linear: (types(jaxpr.outvars), jaxpr.effects))
ad.primitive_jvps[_call] = _push
ad.primitive_transposes[_call] = _pull
batching.fancy_primitive_batchers[_call] = _batch
mlir.register_lowering(_call, mlir.lower_fun(_run))
