"""Limited-memory BFGS."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.checks import require
from jaxopt_lite.core.struct import static
from jaxopt_lite.linalg.products import divide, matvec, vecmat
from jaxopt_lite.methods.smooth.descent import Descent, DescentState, cautious_scale, secant_pair
from jaxopt_lite.problems.minimization import Minimization, Point

# A longer history is written in place; a shorter one is faster to rewrite, above all in a batch.
_REWRITTEN_ENTRIES = 2**14


class History(NamedTuple):
    """The last pairs, in a ring. A slot whose row and column of `inverse` are zero is unused."""

    steps: Array  # S, a row for each pair
    changes: Array  # Y
    curvatures: Array  # D, each sᵢᵀyᵢ
    inverse: Array  # R⁻¹, where Rᵢⱼ = sᵢᵀyⱼ if pair i is no newer than pair j, else zero
    slot: Array  # where the next pair goes
    scale: Array  # γ, the latest inverse curvature; zero before the first


class LBFGS(Descent):
    """BFGS from the last few steps alone, in memory linear in n.

    The direction is −H∇f, where H is γI after the BFGS updates for the stored pairs. It comes
    from the compact form, a few matrix products, and equals that of the two-loop recursion.

    Attributes:
        memory: How many pairs to keep.
        line_search: How to choose the step size.

    Examples:
        >>> solution = jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=jl.lbfgs(memory=5))
        >>> print(solution.x.round(3))
        1.0

    References:
        Liu and Nocedal, "On the limited memory BFGS method for large scale optimization", 1989.
        Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices and their use in
        limited memory methods", 1994.
    """

    name = "lbfgs"

    memory: int = static(default=10)

    def __post_init__(self) -> None:
        is_count = isinstance(self.memory, int) and self.memory >= 1
        require(is_count, f"memory is {self.memory}; it must be a Python integer, at least 1.")

    def first_memory(self, problem: Minimization, point: Point) -> History:
        rows = jnp.broadcast_to(jnp.zeros_like(point.x), (self.memory, problem.size))
        square = jnp.zeros((self.memory, self.memory), problem.dtype)
        return History(rows, rows, square[0], square, jnp.int32(0), square[0, 0])

    def resume(
        self, problem: Minimization, fresh: DescentState, previous: DescentState
    ) -> DescentState:
        return fresh._replace(memory=previous.memory)

    def direction(self, problem: Minimization, point: Point, memory: History) -> Array:
        scale = jnp.where(memory.scale > 0, memory.scale, cautious_scale(point))
        alpha = matvec(memory.inverse, matvec(memory.steps, point.gradient))
        rest = scale * (point.gradient - vecmat(alpha, memory.changes))
        beta = vecmat(memory.curvatures * alpha - matvec(memory.changes, rest), memory.inverse)
        return -(rest + vecmat(beta, memory.steps))

    def learn(
        self, memory: History, old: Point, new: Point, accepted: Array, failed: Array
    ) -> History:
        s, y, curvature, scale, usable = secant_pair(old, new, accepted)
        written = usable & (jnp.arange(self.memory) == memory.slot)

        def write(rows: Array, row: Array) -> Array:
            if rows.size <= _REWRITTEN_ENTRIES:
                return jnp.where(written[:, None], row[None, :], rows)
            row = jnp.where(usable, row, rows[memory.slot])
            return lax.dynamic_update_index_in_dim(rows, row, memory.slot, 0)

        steps, changes = write(memory.steps, s), write(memory.changes, y)
        # R is triangular in the order of age, so the oldest pair drops out of R⁻¹ with its row
        # and column, and the newest adds one column.
        inverse = jnp.where(written[:, None] | written[None, :] | failed, 0, memory.inverse)
        column = divide(written - matvec(inverse, matvec(steps, y)), curvature)
        return History(
            steps,
            changes,
            jnp.where(written, curvature, memory.curvatures),
            jnp.where(written[None, :], column[:, None], inverse),
            (memory.slot + usable) % self.memory,
            jnp.where(usable, scale, memory.scale),
        )


lbfgs = LBFGS
