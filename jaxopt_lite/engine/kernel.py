"""A whole small solve as one CPU kernel.

XLA's CPU runtime launches each operation of a loop by itself, which for a small problem costs
far more than the arithmetic. It can also compile a whole call into one native function, and does
so unasked for the tiniest loops. This asks for it, through the same attribute: solves run about
four times faster and compile three times faster.

Such a kernel cannot hold what XLA leaves to libraries, and compilation fails if it meets any.
So `fits` admits only operations known to be safe; anything else runs the ordinary way. To keep a
method inside: no LAPACK (`jnp.linalg`, `solve_triangular`), `sort`, scatter with several indices,
product of two matrices or sum over 4096 numbers. Rolled loops with dynamic slices are cheap here.
"""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxopt_lite.engine.closure import Closure, equations

# The attribute is no stable interface, so later releases wait until they have been tested.
_FIRST_UNTESTED_JAX = (0, 13)
# Larger arrays gain more from XLA's threads and libraries than they lose to launches.
_LARGEST_ARRAY = 2**15
# From these sizes on, XLA hands a sum or a matrix product to a library.
_LIBRARY_SUM, _LIBRARY_PRODUCT = 4096, 8

_SAFE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil checkpoint clamp closed_call complex concatenate cond conj
    convert_element_type copy cos cosh custom_jvp_call custom_linear_solve custom_vjp_call
    custom_vmap_call digamma div dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2
    expm1 floor gather ge gt imag integer_pow iota is_finite jit le lgamma log log1p logistic lt
    max min mul name ne neg nextafter not optimization_barrier or pad pow pvary real rem remat2
    reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical
    sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose
    unstack while xor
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


def fits(*functions: Closure) -> bool:
    return available() and not obstacles(*functions)


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function`, which must fit and must close over nothing, into one kernel."""
    call = jax.jit(function)
    return lambda *inputs: set_xla_metadata(
        call(*inputs), xla_cpu_small_call="true", inlineable="false"
    )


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
