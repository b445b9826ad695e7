"""Anderson's acceleration of a fixed-point iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.checks import require
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.core.struct import Scalar, static
from jaxopt_lite.engine.method import Method
from jaxopt_lite.linalg import gram
from jaxopt_lite.linalg.products import divide, matvec, vecmat
from jaxopt_lite.methods.equations.trials import length
from jaxopt_lite.problems.equations.form import Point, System

# An extrapolation may raise ‖F‖ to this multiple of its least so far. The allowance fades at
# every step, so that the method cannot wander for ever.
_RISE, _FADING = 4.0, 0.95


class AndersonState(NamedTuple):
    point: Point
    moves: Array  # ΔX, a row for each, newest first
    changes: Array  # ΔF; each pair of rows is scaled so that this one has length 1
    allowance: Array  # the ‖F‖ below which an extrapolation is accepted
    searching: Array
    status: Array


class Anderson(Method):
    """Anderson acceleration: x ← x − βF − (ΔX − βΔF)γ, where γ minimises ‖F − ΔFγ‖.

    F is x − g(x) for `fixed_point`, and the function itself for `root`. ΔX and ΔF hold the last
    changes in x and in F. An extrapolation that raises ‖F‖ too far gives way to a plain step.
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
        allowance = length(point.residual)
        return AndersonState(point, rows, rows, allowance, jnp.bool(False), first_status())

    def step(self, problem: System, state: AndersonState) -> AndersonState:
        point, moves, changes = state.point, state.moves, state.changes
        x = point.x - self.step_size * point.residual
        if not self.memory:
            stuck = first_status((jnp.all(x == point.x), Status.STALLED))
            return state._replace(point=problem.evaluate(x), status=stuck)

        ridge = self.regularization * jnp.eye(len(changes), dtype=x.dtype)
        weights = gram.solve(
            gram.products(changes, changes) + ridge, matvec(changes, point.residual)
        )
        new = problem.evaluate(x - vecmat(weights, moves - self.step_size * changes))
        plain, error = ~jnp.any(changes != 0), length(new.residual)
        accepted = plain | (error < jnp.maximum(state.allowance, length(point.residual)))
        change = new.residual - point.residual

        def remember(rows: Array, row: Array) -> Array:
            row = divide(jnp.where(accepted, row, 0), jnp.where(accepted, length(change), 0))
            return jnp.where(accepted, jnp.concatenate([row[None], rows[:-1]]), 0)

        return AndersonState(
            control.select(accepted, new, point),
            remember(moves, new.x - point.x),
            remember(changes, change),
            jnp.fmin(_FADING * state.allowance, _RISE * error),
            ~accepted,
            first_status((plain & jnp.all(new.x == point.x), Status.STALLED)),
        )


anderson = Anderson
