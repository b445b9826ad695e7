"""Limited-memory BFGS."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import require_count, static
from jaxopt_lite.linalg import Dense, Kind, at, divide, matmul, matvec, put, vecmat
from jaxopt_lite.linalg.box_quadratic import Curvature
from jaxopt_lite.methods.minimization.smooth.descent import DescentState, Move, default_scale
from jaxopt_lite.methods.minimization.smooth.secant import Secant
from jaxopt_lite.problems.minimization.form import Minimization, Point

# A longer history is written in place; a shorter one is faster to rewrite, above all in a batch.
_REWRITTEN_ENTRIES = 2**15


class History(NamedTuple):
    """The last pairs, in a ring. A slot whose row and column of `inverse` are zero is unused."""

    rows: Array  # S above Y, with a row in each for each pair; one pass reads both
    curvatures: Array  # D, each sᵢᵀyᵢ
    inverse: Array  # R⁻¹, where Rᵢⱼ = sᵢᵀyⱼ if pair i is no newer than pair j, else zero
    gram: Array  # YYᵀ
    products: Array  # S∇f above Y∇f, at the current point
    slot: Array  # where the next pair goes
    scale: Array  # γ, the latest inverse curvature


class LBFGS(Secant):
    """BFGS from the last few steps alone, in memory linear in n.

    The direction is −H∇f, where H is γI after the BFGS updates for the stored pairs. It comes
    from the compact form, a few matrix products, and equals that of the two-loop recursion.
    With bounds it heads for a low point of the quadratic model within them, as L-BFGS-B does.

    Attributes:
        memory: How many pairs to keep.
        line_search: How to choose the step size.
        cautious: As in `bfgs`.
        interpolate: As in `bfgs`.

    Examples:
        >>> solution = jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=jl.lbfgs(memory=5))
        >>> print(solution.x.round(3))
        1.0

    References:
        Liu and Nocedal, "On the limited memory BFGS method for large scale optimization", 1989.
        Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices and their use in
        limited memory methods", 1994. Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for
        bound constrained optimization", 1995.
    """

    name = "lbfgs"
    solves = ("smooth", "bound-constrained")

    memory: int = static(default=10)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self.memory, "memory")

    def first_memory(self, problem: Minimization, point: Point) -> History:
        rows = jnp.broadcast_to(jnp.zeros_like(point.x), (2 * self.memory, problem.size))
        square = jnp.zeros((self.memory, self.memory), problem.dtype)
        scale = default_scale(problem.on_face(point))
        return History(rows, square[0], square, square, rows[:, 0], jnp.int32(0), scale)

    def resume(
        self, problem: Minimization, fresh: DescentState, previous: DescentState
    ) -> DescentState:
        products = matvec(previous.memory.rows, fresh.point.gradient)
        return fresh._replace(memory=previous.memory._replace(products=products))

    def direction(self, problem: Minimization, point: Point, memory: History) -> Array:
        if problem.bounds is not None:
            return problem.model_step(point, _curvature(memory))
        on_steps, on_changes = jnp.split(memory.products, 2)
        alpha = matvec(memory.inverse, on_steps)
        rest = memory.scale * (on_changes - matvec(memory.gram, alpha))
        beta = vecmat(rest - memory.curvatures * alpha, memory.inverse)
        weights = jnp.concatenate([beta, memory.scale * alpha])
        return vecmat(weights, memory.rows) - memory.scale * point.gradient

    def update_memory(self, problem: Minimization, memory: History, move: Move) -> History:
        s, y, curvature, scale, y_factor, usable = self.pair(move)
        written = usable & (jnp.arange(self.memory) == memory.slot)

        def write(rows: Array, row: Array, place: Array) -> Array:
            if rows.size <= _REWRITTEN_ENTRIES:
                here = usable & (jnp.arange(len(rows)) == place)
                return jnp.where(here[:, None], row[None, :], rows)
            return put(rows, place, jnp.where(usable, row, at(rows, place)))

        rows = write(write(memory.rows, s, memory.slot), y, memory.slot + self.memory)
        # R is triangular in the order of age, so the oldest pair drops out of R⁻¹ with its row
        # and column, and the newest adds one column.
        inverse = jnp.where(written[:, None] | written[None, :] | move.failed, 0, memory.inverse)
        # Sy and Yy follow from the change in the products, which saves a pass over the history.
        products = jnp.where(move.accepted, matvec(rows, move.kept.gradient), memory.products)
        on_steps, on_changes = jnp.split(y_factor * (products - memory.products), 2)
        column = divide(written - matvec(inverse, on_steps), curvature)
        gram_row = jnp.where(written, divide(curvature, scale), on_changes)
        gram = jnp.where(written[:, None], gram_row[None, :], memory.gram)
        return History(
            rows,
            jnp.where(written, curvature, memory.curvatures),
            jnp.where(written[None, :], column[:, None], inverse),
            jnp.where(written[None, :], gram_row[:, None], gram),
            products,
            (memory.slot + usable) % self.memory,
            jnp.where(usable, scale, memory.scale),
        )


def _curvature(memory: History) -> Curvature:
    """B = H⁻¹ = I/γ − WᵀK⁻¹W, where W stacks Y on S/γ and K has a row for each of theirs."""
    used = jnp.diagonal(memory.inverse) != 0
    # Scaling a pair changes nothing, so those of γB, which are (s, γy), are scaled to D = I.
    weights = jnp.where(used, lax.rsqrt(jnp.where(used, memory.curvatures * memory.scale, 1)), 0)
    steps, changes = jnp.split(memory.rows, 2)
    S, Y = weights[:, None] * steps, (memory.scale * weights)[:, None] * changes
    age = (jnp.arange(used.size) - memory.slot) % used.size
    newer = age[:, None] > age
    identity = jnp.eye(used.size, dtype=S.dtype)

    def gram(a: Array, b: Array, entries: Array) -> Array:
        return matmul(jnp.where(entries, a, 0), b.T)

    def low_rank(free: Array) -> Callable[[Array], Array]:
        """v ↦ Wᵀ(K − W·diag(free)·Wᵀ)⁻¹Wv. That matrix is [[−P, Cᵀ], [C, E]]."""
        C = jnp.where(newer, gram(S, Y, ~free), -gram(S, Y, free))
        P = Dense(identity + gram(Y, Y, free)).factorise(Kind.DEFINITE)
        solved = jax.vmap(P.solve)(C)
        complement = gram(S, S, ~free) + gram(solved, C, used) + identity * ~used
        schur = Dense(complement).factorise(Kind.DEFINITE)

        def apply(v: Array) -> Array:
            along_y = matvec(Y, v)
            on_s = schur.solve(matvec(S, v) + matvec(solved, along_y))
            return vecmat(P.solve(vecmat(on_s, C) - along_y), Y) + vecmat(on_s, S)

        return apply

    whole = low_rank(jnp.zeros(S.shape[1], bool))
    return Curvature(
        lambda v: (v - whole(v)) / memory.scale,
        lambda free, r: memory.scale * (r + low_rank(free)(r)),
    )


lbfgs = LBFGS
