"""A quadratic program as one part of another method's step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, Status, control
from jaxopt_lite.engine.state import advance, begin, conclude
from jaxopt_lite.linalg import Dense
from jaxopt_lite.methods.convex.interior_point.method import ConicInteriorPoint
from jaxopt_lite.problems.convex.data import Guess, Parts, Point
from jaxopt_lite.problems.convex.form import assemble


class Answer(NamedTuple):
    x: Array
    multipliers: Parts  # eq, ineq, lower and upper; empty for what was not given
    status: Array


def solve_dense_qp(
    P: Array,
    q: Array,
    G: Array | None = None,
    h: Array | None = None,
    A: Array | None = None,
    b: Array | None = None,
    lb: Array | None = None,
    ub: Array | None = None,
    *,
    tol: Scalar | None = None,
    max_steps: int = 50,
) -> Answer:
    """`solve_qp` by the interior-point method, with no input checks and no derivative rule.

    All arrays have one dtype. As there, +∞ in h or ub and −∞ in lb switch a row off.
    """
    matrices = [None if matrix is None else Dense(matrix) for matrix in (P, G, A)]
    problem = assemble(matrices[0], q, matrices[1], h, matrices[2], b, lb, ub)
    method = ConicInteriorPoint()
    bound = jnp.asarray(problem.default_tol if tol is None else tol, problem.dtype)
    guess = Guess(Point(jnp.zeros_like(problem.q), jnp.zeros_like(problem.rhs)))
    state = control.while_loop(
        lambda state: state.running & (state.steps < max_steps),
        lambda state: advance(problem, method, state),
        begin(problem, method, guess, bound),
        bound=max_steps,
    )
    state = conclude(problem, method, state)
    status = jnp.where(state.running, jnp.int32(Status.MAX_STEPS), state.status)
    x, dual, _ = state.inner.point
    return Answer(x, problem.split(dual), status)
