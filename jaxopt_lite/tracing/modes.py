"""Both modes of autodiff for a function that JAX gives only one.

A `custom_vjp` has no forward mode, and a `while_loop` no reverse mode. But the two modes apply a
linear map and its transpose, and either one gives the other: at worst, by applying it to every
unit vector. A primitive holds the function and its derivatives, and does so where JAX would fail.
As `vmap` meets them all there, it is also the place that keeps batches of `lapack` calls small.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.backend import internals
from jaxopt_lite.backend.internals import Aval, Axes, BatchAxis, Jaxpr, Literal, Value, ad, mlir
from jaxopt_lite.core import Layout, PyTree, control, settings
from jaxopt_lite.tracing import lapack
from jaxopt_lite.tracing.program import equations, evaluate, inner_programs, reachable, trace, types
from jaxopt_lite.tracing.rules import ByPlace, Duals, Flat, T, is_inexact, restrict, zeros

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
    def trace(cls, function: Callable[..., PyTree], *inputs: PyTree) -> "_Derived":
        return cls(*trace(function, *inputs)[:2])

    def __call__(self, *values: Array) -> list[Array]:
        return _call.bind(*self.captured, *values, jaxpr=self.jaxpr, linear=self.linear)


def _cached(derive: Callable[..., T]) -> Callable[..., T]:
    """A solve differentiates in many places, and an ODE solver takes seconds to trace."""
    known: weakref.WeakKeyDictionary[Jaxpr, dict[Hashable, T]] = weakref.WeakKeyDictionary()

    @functools.wraps(derive)
    def cached(jaxpr: Jaxpr, *choices: Hashable) -> T:
        entries, key = known.setdefault(jaxpr, {}), (choices, jax.enable_x64.value)
        if key not in entries:
            with settings.defaults():
                entries[key] = derive(jaxpr, *choices)
        return entries[key]

    return cached


def _split(values: Sequence[T], places: Sequence[int]) -> tuple[list[T], list[T]]:
    """The values that are not at `places`, and those that are."""
    return [x for i, x in enumerate(values) if i not in places], [values[i] for i in places]


@_cached
def _linearised(jaxpr: Jaxpr, varied: tuple[int, ...]) -> tuple[_Derived, _Derived]:
    """inputs ↦ (results, residuals), and (residuals, tangents) ↦ the tangents of the results."""
    inputs, active = types(jaxpr.invars), _active_outputs(jaxpr, varied)

    def linearise(*primals: Array) -> tuple[list[Array], Callable]:
        def function(some: ByPlace) -> tuple[list[Array], list[Array]]:
            results = restrict(functools.partial(evaluate, jaxpr), primals)(some)
            return [results[i] for i in active], results

        at = {i: primals[i] for i in varied}
        _, pushforward, results = jax.linearize(function, at, has_aux=True)
        return results, pushforward

    forward, captured, shapes = trace(linearise, *inputs)
    pushforward = jax.tree.unflatten(jax.tree.structure(shapes), types(forward.outvars))[1]
    linear = _Derived.trace(lambda f, t: f(t), pushforward, {i: inputs[i] for i in varied})
    if any(eqn.primitive.name == "custom_lin" for eqn in equations(linear.jaxpr)):
        linear = linear._replace(linear=len(varied))
    return _Derived(forward, captured), linear


def _dependent_outputs(jaxpr: Jaxpr, sources: Iterable[int]) -> list[bool]:
    """Which outputs may depend on the inputs at `sources`."""
    found = reachable(jaxpr, sources)
    return [not isinstance(var, Literal) and var in found for var in jaxpr.outvars]


def _active_outputs(jaxpr: Jaxpr, varied: tuple[int, ...]) -> list[int]:
    pairs = enumerate(zip(types(jaxpr.outvars), _dependent_outputs(jaxpr, varied), strict=True))
    return [i for i, (aval, depends) in pairs if is_inexact(aval) and depends]


@_cached
def _transposed(
    jaxpr: Jaxpr, linear: int, sources: tuple[int, ...], targets: tuple[int, ...]
) -> _Derived:
    """(the other inputs, cotangents at `targets`) ↦ cotangents at `sources`."""
    others, avals = _split(types(jaxpr.invars), sources)

    def linear_map(fixed: list[Array], vectors: list[Array]) -> list[Array]:
        given, rest = dict(zip(sources, vectors, strict=True)), iter(fixed)
        inputs = (given[i] if i in given else next(rest) for i in range(len(jaxpr.invars)))
        results = evaluate(jaxpr, *inputs)
        return [results[i] for i in targets]

    def derive(transpose: Flat) -> _Derived:
        def apply(fixed: list[Array], cotangents: list[Array]) -> list[Array]:
            return transpose(lambda vectors: linear_map(fixed, vectors), avals, cotangents)

        return _Derived.trace(apply, others, _split(types(jaxpr.outvars), targets)[1])

    try:
        return derive(lambda f, like, ct: jax.linear_transpose(f, list(map(zeros, like)))(ct))
    except Exception as error:  # Each operation has its own way to refuse.
        if linear:
            raise DerivativeError(error) from error
    try:
        return derive(functools.partial(_by_columns, jax.vmap))
    except NotImplementedError:  # A callback may have no rule for `vmap`.
        return derive(functools.partial(_by_columns, lambda f: functools.partial(lax.map, f)))


def _by_columns(batch: Callable, function: Flat, like: list[Aval], cts: list[Array]) -> list[Array]:
    """Entry i of Aᵀy is yᵀ(Aeᵢ). `batch` is `vmap`, or a loop in its place."""
    layout = Layout.of(like)

    def entry(i: Array) -> list[Array]:
        unit = layout.unflatten((jnp.arange(layout.size, dtype=i.dtype) == i).astype(layout.dtype))
        axes = [aval.manual_axis_type.varying for aval in like]
        images = function(list(map(control.vary, unit, axes)))
        products = [jnp.sum(y * image).real for y, image in zip(cts, images, strict=True)]
        return [product.astype(layout.dtype) for product in products]

    rounds = max(-(-layout.size // _UNITS_AT_ONCE), 1)
    units = jnp.arange(rounds * -(-layout.size // rounds), dtype=jnp.int32)
    found = lax.map(batch(entry), units.reshape(rounds, -1)) if rounds > 1 else batch(entry)(units)
    totals = list(map(zeros, like))
    for vector in found:
        for i, part in enumerate(layout.unflatten(vector.ravel()[: layout.size])):
            # An input that the devices share gets the sum of their cotangents.
            shared = control.varying_axes(part) - like[i].manual_axis_type.varying
            totals[i] += jnp.conj(lax.psum(part, tuple(shared)) if shared else part)
    return totals


@_cached
def _runnable(jaxpr: Jaxpr, linear: int) -> _Derived:
    """A map that JAX can only transpose, as the transpose of its transpose."""
    if not linear:
        return _Derived(jaxpr, [])
    count, results = len(jaxpr.invars), len(jaxpr.outvars)
    adjoint = _transposed(jaxpr, linear, tuple(range(count - linear, count)), tuple(range(results)))
    count = len(adjoint.jaxpr.invars)
    cotangents = tuple(range(count - results, count))
    twice = _transposed(adjoint.jaxpr, 0, cotangents, tuple(range(linear)))
    return _Derived(twice.jaxpr, [*twice.captured, *adjoint.captured])


@_cached
def _mapped(jaxpr: Jaxpr, size: int, axes: Axes, *inputs: Aval) -> tuple[_Derived, Axes]:
    """The program for a batch, and the axes of its results."""
    batched = {i: axis for i, axis in enumerate(axes) if axis is not None}
    places = [0 if has else None for has in _dependent_outputs(jaxpr, batched)]
    function = functools.partial(evaluate, jaxpr)
    whole = _Derived.trace(jax.vmap(function, axes, places), *inputs)
    width = lapack.safe_width(jaxpr, whole.jaxpr, size)
    if width == size or size == 0:
        return whole, places

    def in_turn(*values: Array) -> list[Array]:
        rows = {i: jnp.moveaxis(values[i], axis, 0) for i, axis in batched.items()}
        results = lax.map(restrict(function, values), rows, batch_size=width if width > 1 else None)
        return [x[0] if place is None else x for x, place in zip(results, places, strict=True)]

    return _Derived.trace(in_turn, *inputs), places


@_cached
def has_second_derivative(jaxpr: Jaxpr, first: int) -> bool:
    """Whether it has one in its inputs from `first` on."""
    if not any(eqn.primitive is _call for eqn in jaxpr.eqns):
        return True

    def hessian_product(*values: Array) -> tuple[ByPlace]:
        def total(x: ByPlace) -> Array:
            results = restrict(functools.partial(evaluate, jaxpr), values)(x)
            return sum((jnp.sum(jnp.abs(y) ** 2) for y in results if is_inexact(y)), jnp.zeros(()))

        gradient, pullback = jax.vjp(jax.grad(total), dict(list(enumerate(values))[first:]))
        return pullback(gradient)

    try:
        trace(hessian_product, *types(jaxpr.invars))
    except DerivativeError:
        return False
    return True


def _run(*values: Array, jaxpr: Jaxpr, linear: int) -> list[Array]:
    runnable = _runnable(jaxpr, linear)
    return evaluate(runnable.jaxpr, *runnable.captured, *values)


def _jvp(primals: Sequence[Array], tangents: Sequence[Value], jaxpr: Jaxpr, linear: int) -> Duals:
    jaxpr, captured, _ = _runnable(jaxpr, linear)
    nonzero = {
        len(captured) + i: tangent
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and is_inexact(jax.typeof(tangent))
    }
    try:
        forward, pushforward = _linearised(jaxpr, tuple(nonzero))
    except Exception as error:
        raise DerivativeError(error) from error
    found, count = forward(*captured, *primals), len(jaxpr.outvars)
    images = pushforward(*found[count:], *nonzero.values())
    outgoing = dict(zip(_active_outputs(jaxpr, tuple(nonzero)), images, strict=True))
    zero_tangents = [ad.Zero(aval.to_tangent_aval()) for aval in types(jaxpr.outvars)]
    return found[:count], [outgoing.get(i, zero) for i, zero in enumerate(zero_tangents)]


def _transpose(cts: Sequence[Value], *values: Value, jaxpr: Jaxpr, linear: int) -> list[Value]:
    sources = tuple(i for i, value in enumerate(values) if ad.is_undefined_primal(value))
    targets = tuple(i for i, ct in enumerate(cts) if not isinstance(ct, ad.Zero))
    if not targets:
        return [None] * len(values)
    adjoint = _transposed(jaxpr, linear, sources, targets)
    found = adjoint(*_split(values, sources)[0], *_split(cts, targets)[1])
    return list(map(dict(zip(sources, found, strict=True)).get, range(len(values))))


def _batch(
    axis: BatchAxis, values: Sequence[Array], axes: Axes, jaxpr: Jaxpr, linear: int
) -> tuple[list[Array], Axes]:
    if all(place is None for place in axes):
        return _call.bind(*values, jaxpr=jaxpr, linear=linear), [None] * len(jaxpr.outvars)
    jaxpr, captured, _ = _runnable(jaxpr, linear)
    values, axes = [*captured, *values], (*[None] * len(captured), *axes)
    mapped, places = _mapped(jaxpr, axis.size, axes, *map(jax.typeof, values))
    return mapped(*values), places


_call = internals.core.Primitive(NAME)
_call.multiple_results = True
_call.def_impl(_run)
_call.def_effectful_abstract_eval(lambda *_, jaxpr, linear: (types(jaxpr.outvars), jaxpr.effects))
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
internals.batching.fancy_primitive_batchers[_call] = _batch
mlir.register_lowering(_call, mlir.lower_fun(_run))
