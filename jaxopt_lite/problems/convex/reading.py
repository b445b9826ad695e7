"""From a convex program's data as users write it to arrays and operators of one dtype."""

from collections.abc import Callable
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.backend.internals import BCOO, BCSR
from jaxopt_lite.core import Struct, UserValue, control, is_concrete
from jaxopt_lite.linalg import Dense, Function, Operator, Sparse
from jaxopt_lite.problems.convex.form import padded_hessian
from jaxopt_lite.problems.functions import call_of
from jaxopt_lite.tracing import Closure

# Concrete matrices up to this order are tested for convexity at once; larger ones at run time.
_CHECKED_ORDER = 2000


class _Untyped(Struct):
    """A list has no precision of its own, so it follows the other data."""

    array: Array | np.ndarray


Data: TypeAlias = Array | np.ndarray | _Untyped | float | Sparse | Callable[[Array], Array] | None


def as_data(value: UserValue, name: str) -> Data:
    if value is None or callable(value) or isinstance(value, Array):
        return value
    if isinstance(value, int | float):
        return float(value)
    if hasattr(value, "tocoo"):
        value = value.tocoo()
        return Sparse(value.data, value.row, value.col, value.shape)
    if isinstance(value, BCOO | BCSR):
        value = value.to_bcoo() if isinstance(value, BCSR) else value
        if (value.n_batch, value.n_sparse, value.n_dense) != (0, 2, 0):
            raise ValueError(f"{name} is a sparse array of shape {value.shape}; give one matrix.")
        return Sparse(value.data, value.indices[:, 0], value.indices[:, 1], value.shape)
    array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} is {value!r}; it must be an array of numbers (±inf for no limit).")
    return _Untyped(array) if isinstance(value, list | tuple) else array


def common_dtype(data: dict[str, Data]) -> np.dtype:
    """The widest floating dtype among the arrays, or JAX's default if there is none."""
    dtypes = []
    for name, value in data.items():
        typed = not isinstance(value, _Untyped)
        for leaf in jax.tree.leaves(value):
            if jnp.issubdtype(dtype := getattr(leaf, "dtype", int), jnp.complexfloating):
                raise TypeError(f"{name} is complex; a convex program needs real data.")
            if typed and jnp.issubdtype(dtype, jnp.floating) and not getattr(leaf, "weak_type", 0):
                dtypes.append(jax.dtypes.canonicalize_dtype(dtype))
    return jnp.result_type(*dtypes, np.float32) if dtypes else jnp.result_type(float)


def _cast(value: Data, dtype: np.dtype, name: str) -> Array:
    value = value.array if isinstance(value, _Untyped) else value
    if callable(value) or isinstance(value, Sparse):
        raise TypeError(f"{name} must be a dense array here, not a function or a sparse matrix.")
    if not isinstance(value, Array):
        return cast(Array, np.asarray(value, dtype))  # It stays on the host until `assemble`.
    return value if value.dtype == dtype and not value.weak_type else value.astype(dtype)


def as_vector(value: Data, dtype: np.dtype, name: str) -> Array:
    vector = _cast(value, dtype, name)
    if vector.ndim > 1:
        raise ValueError(
            f"{name} has shape {vector.shape}; it must be a vector. "
            "Flatten it, or use jax.vmap for many problems."
        )
    return vector if vector.ndim else vector[None]


def vary_like_data(q: Array, data: dict[str, Data]) -> Array:
    """Under `shard_map`, q with the type that x will have, for functions to be traced on."""
    functions = [value for value in data.values() if callable(value)]
    if not (functions and control.inside_shard_map()):
        return q
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, Array)]
    outputs = [Closure.trace(function, q).program.output_axes for function in functions]
    return control.vary(jnp.asarray(q), control.varying_axes(arrays).union(*outputs))


def as_bound(value: Data, q: Array, name: str) -> Array | None:
    if value is None:
        return None
    bound = _cast(value, q.dtype, name)
    if bound.shape not in ((), (1,), q.shape):
        raise ValueError(f"{name} has shape {bound.shape}; it must be a scalar or {q.shape}.")
    return bound


def as_operator(value: Data, q: Array, name: str, cost: str) -> Operator:
    """A matrix with a column for each entry of q, which the user calls `cost`."""
    n = q.size
    if callable(value):
        function = Closure.of(call_of(value, (), name), q)
        if getattr(function.outputs, "ndim", None) != 1:
            raise ValueError(f"{name}(x) must return a vector, not {function.outputs}.")
        return Function(function, (function.outputs.size, n))
    matrix = value if isinstance(value, Sparse) else _cast(value, q.dtype, name)
    if not isinstance(matrix, Sparse):
        if matrix.ndim > 2:
            raise ValueError(
                f"{name} has shape {matrix.shape}; it must be a matrix. "
                "Use jax.vmap for many problems."
            )
        if matrix.ndim < 2 or not matrix.size:
            matrix = matrix.reshape((1, -1) if matrix.size else (0, n))
    if matrix.shape[1] != n:
        raise ValueError(
            f"{name} has {matrix.shape[1]} columns but {cost} has {n} entries; "
            f"{name} must be ({n if name == 'P' else 'm'}, {n})."
        )
    if isinstance(matrix, Sparse):
        return matrix.replace(entries=_cast(matrix.entries, q.dtype, name))
    return Dense(matrix)


def as_constraint(
    data: dict[str, Data], names: str, q: Array, cost: str
) -> tuple[Operator | None, Array | None]:
    """The matrix and the right-hand side that are called `names` in `data`."""
    left, right = tuple(names)
    if data[left] is None and data[right] is None:
        return None, None
    if data[left] is None or data[right] is None:
        given, missing = (right, left) if data[left] is None else (left, right)
        raise ValueError(f"{given} is given but {missing} is None; give both or neither.")
    matrix, vector = as_operator(data[left], q, left, cost), as_vector(data[right], q.dtype, right)
    if vector.size != (count := matrix.shape[0]):
        raise ValueError(
            f"{left} has {count} rows but {right} has {vector.size} entries; "
            f"{right} must be ({count},)."
        )
    return matrix, vector


def as_hessian(value: Data, q: Array) -> Operator | None:
    if value is None:
        return None
    P = as_operator(value, q, "P", "q")
    if P.shape[0] != q.size:
        raise ValueError(f"P has shape {P.shape} but q has {q.size} entries; P must be square.")
    if isinstance(P, Dense) and is_concrete(P) and q.size <= _CHECKED_ORDER:
        _require_convex(np.asarray(P.array))
    return P


def _require_convex(P: np.ndarray) -> None:
    if not np.isfinite(P).all():
        return
    P = (P + P.T) / 2
    try:
        np.linalg.cholesky(padded_hessian(P))
    except np.linalg.LinAlgError:
        raise ValueError(
            f"P has the negative eigenvalue {np.linalg.eigvalsh(P)[0]:.3g}, so the problem is not "
            "convex; P must be positive semidefinite. For a local minimum, use jl.minimize."
        ) from None
