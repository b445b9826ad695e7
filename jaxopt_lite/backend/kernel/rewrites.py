"""Forms of single operations that fit one CPU kernel, and use SIMD there."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxopt_lite.backend.internals import Aval

_Axes = Sequence[int]
_Dimensions = lax.DotDimensionNumbers
_Shapes = Sequence[tuple[int, ...]]
_Stacks = TypeVar("_Stacks", Array, tuple[Array, Array])

# A shorter reduction gains too little from SIMD to be worth the longer code.
_LONG_REDUCTION = 16
# LLVM writes out the code for each row, so more rows would be slow to compile.
_ROWS_AT_ONCE = (5, 4, 6)
# LLVM unrolls a shorter loop, and then leaves it without SIMD.
_SIMD_LENGTH = 16
# The width of a SIMD register; it pays to pad a matrix to that from so many rows, up to so many
# columns.
_SIMD_BYTES, _PADDED_ROWS, _PADDED_COLUMNS = 32, 32, 128
# From these sizes on, XLA hands a sum or a matrix product to a library.
LIBRARY_SUM, _LIBRARY_PRODUCT = 4096, 8
# Beyond this many multiplications, that library is faster than products with vectors.
_MOST_MULTIPLICATIONS = 2**18

# log((1 + s)/(1 − s)) = 2s(1 + s²/3 + s⁴/5 + …); for |s| ≤ 3 − 2√2 the rest is below rounding.
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(10, 0, -1)]


def _unfused(reduced: Array) -> Array:
    """The result of a reduction, in a loop of its own: XLA fuses none into a broadcast."""
    return lax.optimization_barrier(lax.broadcast(reduced, (2,)))[0]


def reduce(reduce_rows: Callable[[Array], Array], vector: Array) -> Array:
    """Reduce a long vector as the rows of a matrix, so that SIMD takes a row at a time."""
    size = vector.size
    if size < _LONG_REDUCTION:
        return reduce_rows(vector)
    rows = min(_ROWS_AT_ONCE, key=lambda rows: size % rows)
    whole = size - size % rows
    total = reduce(reduce_rows, _unfused(reduce_rows(vector[:whole].reshape(rows, -1))))
    return total if whole == size else reduce_rows(jnp.stack([total, reduce_rows(vector[whole:])]))


def _product_sizes(shapes: _Shapes, dimensions: _Dimensions) -> tuple[int, int, int, int]:
    """How many matrix products, and their rows, inner length and columns."""
    summed, batch = (axes[0] for axes in dimensions)
    inner, count = (math.prod(shapes[0][axis] for axis in axes) for axes in (summed, batch))
    rows, columns = (math.prod(shape) // max(inner * count, 1) for shape in shapes[:2])
    return count, rows, inner, columns


def _needs_no_library(count: int, rows: int, inner: int, columns: int) -> bool:
    if rows > 1 and columns > 1 and inner > 1:
        return max(rows, inner, columns) < _LIBRARY_PRODUCT
    # XLA may turn a batch of products, or one of two vectors, into a sum.
    is_plain = count == 1 and rows * columns > 1
    return is_plain or count * rows * inner * columns < LIBRARY_SUM


def product_fits(shapes: _Shapes, dimensions: _Dimensions, rewritten: bool) -> bool:
    count, rows, inner, columns = sizes = _product_sizes(shapes, dimensions)
    splits = rows * columns > 1 and math.prod(sizes) <= _MOST_MULTIPLICATIONS
    return (rewritten and splits) or _needs_no_library(*sizes)


def product(left: Array, right: Array, dimensions: _Dimensions, dtype: DTypeLike) -> Array:
    """`lax.dot_general`, as products of matrices with vectors."""
    count, rows, inner, columns = sizes = _product_sizes((left.shape, right.shape), dimensions)
    if left.ndim == right.ndim == len(dimensions[0][0]) == 1:
        terms = left.astype(dtype) * right.astype(dtype)
        return reduce(lambda v: jnp.sum(v, 0, dtype), terms)
    if _needs_no_library(*sizes):
        return lax.dot_general(left, right, dimensions, preferred_element_type=dtype)

    def as_matrices(array: Array, summed: _Axes, batch: _Axes) -> tuple[Array, int, list[int]]:
        """A stack of matrices, which of their axes is summed, and the shape of the other."""
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        # Keeping the order of the two saves a copy.
        first = bool(free) and bool(summed) and summed[0] < free[0]
        order = (*batch, *summed, *free) if first else (*batch, *free, *summed)
        shape = (count, inner, -1) if first else (count, -1, inner)
        return array.transpose(order).reshape(shape), 1 - first, [array.shape[a] for a in free]

    (a, a_axis, a_shape), (b, b_axis, b_shape) = map(as_matrices, (left, right), *dimensions)

    def by_rows(thin: Array, thin_axis: int, wide: Array, wide_axis: int) -> Array:
        numbers = (((wide_axis,), (0,)), ((), ()))
        vectors = thin if thin_axis else thin.T
        return _map(
            lambda v: lax.dot_general(wide, v, numbers, preferred_element_type=dtype), vectors
        )

    def multiply(pair: tuple[Array, Array]) -> Array:
        if rows <= columns:
            return by_rows(pair[0], a_axis, pair[1], b_axis)
        return by_rows(pair[1], b_axis, pair[0], a_axis).T

    batch_shape = [left.shape[axis] for axis in dimensions[1][0]]
    return _map(multiply, (a, b)).reshape(*batch_shape, *a_shape, *b_shape)


def padded_product(left: Array, right: Array, dimensions: _Dimensions, dtype: DTypeLike) -> Array:
    """`product` for a matrix that a loop does not change, so that padding it costs nothing.

    XLA takes the columns that do not fill a SIMD register one by one, at up to four times the cost.
    """
    summed, side = dimensions[0], int(right.ndim == 2)
    matrix, vector = (right, left) if side else (left, right)
    rows, columns = matrix.shape
    is_long_and_thin = rows >= _PADDED_ROWS and 1 < columns < _PADDED_COLUMNS
    if not (is_long_and_thin and vector.ndim == 1 and summed[side]):
        return product(left, right, dimensions, dtype)
    axis, extra = summed[side][0], -columns % (_SIMD_BYTES // matrix.dtype.itemsize)
    matrix, vector = jnp.pad(matrix, ((0, 0), (0, extra))), jnp.pad(vector, (0, extra * axis))
    result = product(matrix, vector, (((axis,), (0,)), ((), ())), dtype)
    return result if axis else result[:columns]


def _map(function: Callable[[_Stacks], Array], stacks: _Stacks) -> Array:
    if len(jax.tree.leaves(stacks)[0]) > 1:
        return lax.map(function, stacks)
    return function(jax.tree.map(lambda stack: stack[0], stacks))[None]


def has_simd_log(x: Aval) -> bool:
    """In float64 XLA calls the C library for each entry, which also stops SIMD around the call."""
    return x.dtype == np.float64 and x.size >= _SIMD_LENGTH


def log(x: Array, error: Array | float = 0.0) -> Array:
    """log(x + error), where `error` is below the rounding of x. It is accurate to two ulps."""
    # x = 2ᵏm with m in [√½, √2). The exponent's bits become a float by joining those of 2⁵².
    bits = lax.bitcast_convert_type(x, jnp.uint64)
    exponent = (bits + (_bits(1.0) - _bits(0.5**0.5))) >> 52
    k = lax.bitcast_convert_type(exponent | _bits(2.0**52), x.dtype) - (2.0**52 + 1023)
    m = lax.bitcast_convert_type(bits - (exponent << 52) + _bits(1.0), x.dtype)
    f = lax.optimization_barrier(m - 1)
    s = f / (2 + f)
    square = s * s
    series: Array | float = 0.0
    for coefficient in _ATANH_SERIES:
        series = (series + coefficient) * square
    # 2s = f − sf, which keeps the largest term exact.
    result = lax.optimization_barrier(k) * math.log(2) + (f - (s * (f - series) - error))
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), result, special)


def log1p(x: Array) -> Array:
    rounded = lax.optimization_barrier(1 + x)
    return log(rounded, (x - lax.optimization_barrier(rounded - 1)) / rounded)


def _bits(number: float) -> np.uint64:
    return np.float64(number).view(np.uint64)
