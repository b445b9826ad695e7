"""How a solve ended."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """The codes in `Solution.status`, which is an integer array.

    Attributes:
        CONVERGED: The optimality conditions hold to `tol` at the returned point.
        MAX_STEPS: The steps ran out first.
        STALLED: No step makes progress; the best point found is returned.
        NONFINITE: NaN or infinity appeared, and the method could not step round it.
        INFEASIBLE: No point meets the constraints (near here, if they are not convex).
        UNBOUNDED: The objective falls without limit.
        INVALID: The data is wrong in a way that only shows at run time, such as `lb > ub`.
        RUNNING: Not finished; seen only in the states of `init` and `update`.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    INVALID = 6
    RUNNING = 7


def first_status(*cases: tuple[Array | bool, Array | Status]) -> Array:
    """The status of the first `(condition, status)` whose condition holds, else `RUNNING`."""
    result = jnp.int32(Status.RUNNING)
    for condition, status in reversed(cases):
        result = jnp.where(condition, jnp.asarray(status, jnp.int32), result)
    return result
