"""A whole batch of small solves as one CPU kernel.

XLA's CPU runtime launches each operation of a loop by itself, which for a small problem costs
far more than the arithmetic. It can also compile a whole call into one native function, and does
so unasked for the tiniest loops. This asks for it, through the same attribute: solves run about
four times faster and compile three times faster.

Such a kernel cannot hold what XLA leaves to libraries, and compilation fails if it meets any.
So `fits` admits only operations and dtypes known to be safe, and no effects; anything else runs the
ordinary way. To keep a method inside: no LAPACK (`jnp.linalg`, `solve_triangular`), `sort`, scatter
with several indices, large product of matrices or sum over 4096 numbers. Rolled loops with dynamic
slices are cheap here.
"""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxopt_lite.backend import deferred
from jaxopt_lite.backend.deferred import AnyJob, Job, Level, Runner
from jaxopt_lite.backend.internals import Aval, Jaxpr, JaxprEqn, ShapedArray
from jaxopt_lite.backend.kernel import fusion, rewrites
from jaxopt_lite.core import PyTree
from jaxopt_lite.tracing import Closure, closures_in, modes
from jaxopt_lite.tracing.program import inner_programs, types

# Larger arrays leave the cache, and gain more from threads and libraries than launches cost.
_LARGEST_ARRAY = 2**16
# Each array leaf of x gets its own loops, and LLVM's time grows with the square of their number.
_MOST_PIECES = 12

_INTEGERS = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)]
# XLA computes narrower floats in float32, and rounds at places that a replay would move.
_FLOATS = ["float32", "float64", "complex64", "complex128"]
_DTYPES = {*map(jnp.dtype, ["bool", *_INTEGERS, *_FLOATS]), jax.dtypes.float0}
_SAFE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil checkpoint clamp closed_call complex concatenate cond conj
    convert_element_type copy cos cosh custom_jvp_call custom_linear_solve custom_vjp_call
    custom_vmap_call digamma div dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2
    expm1 floor gather ge gt imag integer_pow iota is_finite jit le lgamma log log1p log2 logistic
    lt max min mul name ne neg nextafter not one_minus_square optimization_barrier or pad
    platform_index polynomial pow pvary real rem remat2 reshape rev round rsqrt scan select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)
_SUMS = frozenset(
    """
    argmax argmin cummax cummin cumprod cumsum reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum
    """.split()  # noqa: SIM905
)


def obstacles(*functions: Closure) -> set[str]:
    """The operations that keep these functions out of one kernel."""
    return {name for function in functions for name in _obstacles(function.program.jaxpr, True)}


def _obstacles(jaxpr: Jaxpr, rewritten: bool) -> Iterator[str]:
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if not _is_safe(eqn, rewritten):
            yield name
        for parameter in eqn.params:
            # An inner solve replays its own programs.
            replayed = name == deferred.NAME or rewritten and fusion.replays(name, parameter)
            for inner in inner_programs(eqn, parameter):
                yield from _obstacles(inner, replayed)


def fits(job: Job, *allowed: str) -> bool:
    numeric = all(_is_plain(jax.typeof(leaf)) for leaf in jax.tree.leaves(job))
    silent = not getattr(job, "bar", None)
    return numeric and silent and obstacles(*closures_in(job)) <= set(allowed)


def without_recomputation(job: Job) -> Job:
    """`job`, with its shared values computed once, to run outside a kernel."""
    return fusion.replayed(job, in_kernel=False)


def call(runner: Runner[AnyJob], job: AnyJob, levels: tuple[Level, ...]) -> PyTree:
    """`runner(job, levels)` as one kernel.

    XLA aborts on a kernel with an input that nothing reads, and its optimisations can leave one:
    by folding in a constant, which a barrier prevents, or by dropping dead code. It also fails on
    a kernel whose only result is large enough to split over threads, so there is always a second.
    """
    leaves, structure = jax.tree.flatten(fusion.replayed(job, in_kernel=True))
    leaves, places = deferred.distinct(leaves)

    @jax.jit
    def _kernel(inputs: list[Array]) -> PyTree:
        remaining = iter(inputs)
        parts = [next(remaining) if x.size != 0 else jnp.zeros(x.shape, x.dtype) for x in leaves]
        result = runner(jax.tree.unflatten(structure, [parts[i] for i in places]), levels)
        corners = [jnp.real(x[(0,) * x.ndim]).astype(jnp.float32) for x in inputs]
        return result, sum(corners, jnp.float32(0))  # The second depends on every input.

    results = _kernel([lax.optimization_barrier(leaf) for leaf in leaves if leaf.size != 0])
    result, dependent = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier((result, dependent))[0]


def _is_plain(aval: Aval) -> bool:
    is_array = isinstance(aval, ShapedArray)
    return is_array and aval.dtype in _DTYPES and all(type(size) is int for size in aval.shape)


def _is_safe(eqn: JaxprEqn, rewritten: bool) -> bool:
    name, avals = eqn.primitive.name, types([*eqn.invars, *eqn.outvars])
    if eqn.effects or not all(map(_is_plain, avals)):
        return False
    shapes = [aval.shape for aval in avals]
    if max(map(math.prod, shapes), default=0) > _LARGEST_ARRAY:
        return False
    if name == "split":
        return sum(size > 1 for size in eqn.params["sizes"]) <= _MOST_PIECES
    if name in _SUMS:
        return math.prod(shapes[0]) < rewrites.LIBRARY_SUM
    if name.startswith("scatter"):
        # With one index it is a slice update.
        return math.prod(shapes[1][:-1]) == 1
    if name == "dot_general":
        # The rewrites know neither an algorithm that rounds the factors, nor a logical product.
        exact = isinstance(eqn.params["precision"], tuple | None) and avals[-1].dtype != bool
        return exact and rewrites.product_fits(shapes, eqn.params["dimension_numbers"], rewritten)
    return name in _SAFE or name in (deferred.NAME, modes.NAME)
