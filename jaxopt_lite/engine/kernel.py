"""A whole batch of small solves as one CPU kernel.

XLA's CPU runtime launches each operation of a loop by itself, which for a small problem costs
far more than the arithmetic. It can also compile a whole call into one native function, and does
so unasked for the tiniest loops. This asks for it, through the same attribute: solves run about
four times faster and compile three times faster.

Such a kernel cannot hold what XLA leaves to libraries, and compilation fails if it meets any.
So `fits` admits only operations known to be safe; anything else runs the ordinary way. To keep a
method inside: no LAPACK (`jnp.linalg`, `solve_triangular`), `sort`, scatter with several indices,
product of two matrices or sum over 4096 numbers. Rolled loops with dynamic slices are cheap here.
"""

import functools
import math
import operator
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxopt_lite.engine.closure import Closure
from jaxopt_lite.engine.loop import Loop, iterate
from jaxopt_lite.engine.program import equations

# The attribute is no stable interface, so later releases wait until they have been tested.
_FIRST_UNTESTED_JAX = (0, 13)
# Larger arrays leave the cache, and gain more from threads and libraries than launches cost.
_LARGEST_ARRAY = 2**16
# From these sizes on, XLA hands a sum or a matrix product to a library.
_LIBRARY_SUM, _LIBRARY_PRODUCT = 4096, 8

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


def available() -> bool:
    wanted = os.environ.get("JAXOPT_LITE_KERNELS") != "0"
    return wanted and jax.__version_info__ < _FIRST_UNTESTED_JAX


def obstacles(*functions: Closure) -> set[str]:
    """The operations that keep these functions out of one kernel."""
    found = (eqn for function in functions for eqn in equations(function.program.jaxpr))
    return {eqn.primitive.name for eqn in found if not _is_safe(eqn)}


def fits(loop: Loop) -> bool:
    numeric = not any(
        jnp.issubdtype(leaf.dtype, jax.dtypes.extended) for leaf in jax.tree.leaves(loop)
    )
    safe = numeric and not loop.bar and not obstacles(loop.start, loop.step, loop.finish)
    return available() and safe


def call(runner: Callable[[Loop, Any], Any], loop: Loop, settings: Hashable) -> Any:
    """`runner(loop, settings)` as one kernel. It must run the loop by `iterate_inside`.

    XLA aborts on a kernel with an input that nothing reads. Its optimisations can leave one, by
    folding in a constant or by dropping dead code. This prevents the first, and `iterate_inside`
    the second.
    """
    leaves, structure = jax.tree.flatten(loop)
    inputs = [lax.optimization_barrier(leaf) for leaf in leaves if leaf.size]
    empty = tuple(None if leaf.size else (leaf.shape, leaf.dtype) for leaf in leaves)
    result = _kernel(inputs, runner, settings, empty, structure)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _kernel(inputs: list[Array], runner: Any, settings: Any, empty: Any, structure: Any) -> Any:
    remaining = iter(inputs)
    loop = structure.unflatten(jnp.zeros(*kind) if kind else next(remaining) for kind in empty)
    return runner(loop, settings)


@jax.jit
def iterate_inside(loop: Loop) -> Any:
    leaves = [leaf for leaf in jax.tree.leaves(loop) if leaf.size]
    samples = [jnp.real(leaf.ravel()[0]).astype(jnp.float32) for leaf in leaves]
    # Always true, which XLA cannot tell; the native compiler can, so it costs nothing.
    all_read = functools.reduce(operator.and_, [(x == x) | (x != x) for x in samples])
    return iterate(loop, enabled=all_read)


def _is_safe(eqn: Any) -> bool:
    name = eqn.primitive.name
    shapes = [getattr(var.aval, "shape", ()) for var in (*eqn.invars, *eqn.outvars)]
    if max(map(math.prod, shapes), default=0) > _LARGEST_ARRAY:
        return False
    if name in _SUMS:
        return math.prod(shapes[0]) < _LIBRARY_SUM
    if name.startswith("scatter"):
        # With one index it is a slice update.
        return math.prod(shapes[1][:-1]) == 1
    if name == "dot_general":
        summed, batch = (axes[0] for axes in eqn.params["dimension_numbers"])
        inner, count = (math.prod(shapes[0][axis] for axis in axes) for axes in (summed, batch))
        rows, columns = (math.prod(shape) // max(inner * count, 1) for shape in shapes[:2])
        if rows > 1 and columns > 1 and inner > 1:
            return max(rows, inner, columns) < _LIBRARY_PRODUCT
        # XLA may turn a batch of products, or one of two vectors, into a sum.
        is_plain = count == 1 and rows * columns > 1
        return is_plain or count * rows * inner * columns < _LIBRARY_SUM
    return name in _SAFE
