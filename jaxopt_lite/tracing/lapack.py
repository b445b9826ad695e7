"""Keep clear of a deadlock in jaxlib's batched LAPACK calls.

Such a call shares a large batch among XLA's threads and waits for them, on one of those threads.
As many independent calls as there are threads therefore wait for ever. A small batch runs in place.
"""

import math

import jax

from jaxopt_lite.backend.internals import Jaxpr, JaxprEqn
from jaxopt_lite.tracing.program import equations, types

# Bounds on the operations of each call, in units of the order cubed.
_COSTS = {"cholesky": 1, "lu": 1, "triangular_solve": 1, "tridiagonal_solve": 1} | dict.fromkeys(
    ["eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "qr", "schur", "svd"], 30
)
_OPERATIONS_IN_PLACE = 100_000
_FIRST_SAFE_JAX = (0, 12)


def can_hang(jaxpr: Jaxpr) -> bool:
    """Whether a large batch of `jaxpr` could."""
    if jax.__version_info__ >= _FIRST_SAFE_JAX or jax.default_backend() != "cpu":
        return False
    return any(eqn.primitive.name in _COSTS for eqn in equations(jaxpr))


def safe_width(single: Jaxpr, batched: Jaxpr, size: int) -> int:
    """How many of a batch of `size` may run together: a divisor of it."""
    if not can_hang(single):
        return size
    if jax.export.is_symbolic_dim(size):
        return 1
    # A batch of right-hand sides for one matrix is still one call.
    if sum(count for count, _ in _calls(batched)) == sum(count for count, _ in _calls(single)):
        return size
    most = _OPERATIONS_IN_PLACE // max(1, *(count * cost for count, cost in _calls(single)))
    return next((width for width in range(min(most, size), 0, -1) if size % width == 0), 1)


def _calls(jaxpr: Jaxpr) -> list[tuple[int, int]]:
    return [_size(eqn) for eqn in equations(jaxpr) if eqn.primitive.name in _COSTS]


def _size(eqn: JaxprEqn) -> tuple[int, int]:
    """The number of matrices, and the operations for each."""
    shapes = [aval.shape for aval in types(eqn.invars)]
    matrix = max(shapes, key=len)
    largest = max(size for shape in shapes for size in shape[-2:])
    return math.prod(matrix[:-2]), _COSTS[eqn.primitive.name] * math.prod(matrix[-2:]) * largest
