"""The limit on the size of a dense matrix."""

import math

import numpy as np
from jax.typing import DTypeLike

# A dense method keeps several matrices, so with one beyond this no ordinary machine holds them.
_LARGEST_MATRIX_BYTES = 8 * 2**30


def require_fits(shape: tuple[int, int], dtype: DTypeLike, subject: str, instead: str) -> None:
    """Raise if a dense matrix of this shape is past the limit of all dense methods."""
    entry = np.dtype(dtype).itemsize
    if (size := math.prod(shape) * entry) > _LARGEST_MATRIX_BYTES:
        order = math.isqrt(_LARGEST_MATRIX_BYTES // entry)
        raise ValueError(
            f"{subject} would form a dense {shape[0]:,} x {shape[1]:,} matrix of "
            f"{size / 2**30:,.1f} GiB. The limit is {_LARGEST_MATRIX_BYTES // 2**30} GiB, which is "
            f"{order:,} x {order:,} in {np.dtype(dtype)}. Use {instead}."
        )
