"""Anderson's acceleration of a fixed-point iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, Status, control, first_status, require, static
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import Dense, Kind, diagonal, divide, matvec, put, vecmat
from jaxopt_lite.methods.equations.trials import safe_norm
from jaxopt_lite.problems.equations.form import Point, System

# An extrapolation may raise ‖F‖ to this multiple of its least so far. The threshold decays at
# every step, so that ‖F‖ cannot keep rising for ever.
_GROWTH, _DECAY = 4.0, 0.95


class AndersonState(NamedTuple):
    point: Point
    changes: Array  # ΔF, a row for each, in a ring; each has length 1
    moves: Array  # ΔX − βΔF, scaled likewise
    gram: Array  # ΔF·ΔFᵀ
    stored: Array  # how many changes since the last rejection
    threshold: Array  # the ‖F‖ below which an extrapolation is accepted
    searching: Array
    status: Array


class Anderson(Method):
    """Anderson acceleration: x ← x − βF − (ΔX − βΔF)γ, where γ minimises ‖F − ΔFγ‖.

    F is x − g(x) for `fixed_point`, and the function itself for `root`. ΔX and ΔF hold the last
    changes in x and in F. An extrapolation that raises ‖F‖ too far is replaced by a plain step.
    It needs no derivatives.

    Attributes:
        memory: How many changes are kept. With 0 it is the plain iteration x ← g(x).
        step_size: β, the mixing parameter; below 1 it damps the iteration.
        regularization: Adds this multiple of ‖γ‖² to the fit, whose columns have length 1.

    Examples:
        >>> print(jl.fixed_point(jnp.cos, 1.0, method=jl.anderson(memory=0)).x.round(3))
        0.739

    References:
        Walker and Ni, "Anderson acceleration for fixed-point iterations", 2011.
    """

    name = "anderson"
    solves = ("symmetric linear", "nonsymmetric linear", "root-finding", "fixed-point")
    patience = 200  # A map that contracts in one norm may long make no progress in another.

    memory: int = static(default=10)
    step_size: Scalar = 1.0
    regularization: Scalar = 0.0

    def __post_init__(self) -> None:
        require(self.memory >= 0, f"memory is {self.memory}; it cannot be negative.")
        require(
            self.regularization >= 0,
            f"regularization is {self.regularization}; it cannot be negative.",
        )

    def start(self, problem: System, guess: Array) -> AndersonState:
        point = problem.evaluate(guess)
        # More changes than unknowns would be dependent, and the oldest would only mislead.
        rows = jnp.zeros((min(self.memory, problem.size), problem.size), problem.dtype)
        gram, threshold = jnp.zeros((len(rows),) * 2, problem.dtype), safe_norm(point.residual)
        return AndersonState(
            point, rows, rows, gram, jnp.int32(0), threshold, jnp.bool(False), first_status()
        )

    def step(self, problem: System, state: AndersonState) -> AndersonState:
        point = state.point
        x = point.x - self.step_size * point.residual
        if not self.memory:
            stuck = first_status((jnp.all(x == point.x), Status.STALLED))
            return state._replace(point=problem.evaluate(x), status=stuck)

        order = len(state.changes)
        used = jnp.arange(order) < state.stored
        gram = jnp.where(used[:, None] & used, state.gram, 0)
        normal = Dense(gram).shifted(self.regularization).factorise(Kind.SEMIDEFINITE)
        overlaps = jnp.where(used, matvec(state.changes, point.residual), 0)
        new = problem.evaluate(x - vecmat(normal.solve(overlaps), state.moves))
        plain, error = ~jnp.any(diagonal(gram) != 0), safe_norm(new.residual)
        accepted = plain | (error < jnp.maximum(state.threshold, safe_norm(point.residual)))

        change = new.residual - point.residual
        size = jnp.where(accepted, safe_norm(change), 0)
        move, change = (
            divide(jnp.where(accepted, row, 0), size)
            for row in (new.x - point.x - self.step_size * change, change)
        )
        slot = state.stored % order
        changes = put(state.changes, slot, change)
        row = matvec(changes, change)
        return AndersonState(
            control.select(accepted, new, point),
            changes,
            put(state.moves, slot, move),
            jnp.where(jnp.arange(order) == slot, row[:, None], put(gram, slot, row)),
            jnp.where(accepted, state.stored + 1, 0),
            jnp.fmin(_DECAY * state.threshold, _GROWTH * error),
            ~accepted,
            first_status((plain & jnp.all(new.x == point.x), Status.STALLED)),
        )


anderson = Anderson
