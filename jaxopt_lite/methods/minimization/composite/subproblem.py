"""The inner problem of the proximal point method and of ADMM, and its solution by FISTA."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, control
from jaxopt_lite.linalg import dot, max_norm
from jaxopt_lite.methods.minimization.composite.fista import Fista, FistaState
from jaxopt_lite.problems.minimization.form import Minimization


class Penalised(Minimization):
    """The objective plus ½·penalty·‖Ax − target‖², where A is `operator` or the identity."""

    penalty: Scalar = 0.0
    target: Scalar = 0.0
    operator: Callable[[Array], Array] | None = None

    def value(self, x: Array) -> Array:
        gap = (x if self.operator is None else self.operator(x)) - self.target
        return super().value(x) + self.penalty / 2 * dot(gap, gap)


class Inner(NamedTuple):
    """The result of an inner solve."""

    x: Array
    step_size: Array  # where the next solve should begin
    evaluations: Array
    finished: Array  # before the steps ran out


class _Run(NamedTuple):
    state: FistaState
    trials: Array
    finished: Array


def solve_inner(
    problem: Minimization, x: Array, step_size: Array, reduction: Scalar, limit: int
) -> Inner:
    """From `x`, shrink the residual by the factor `reduction`, in at most `limit` trials."""
    method = Fista()
    state = method.start(problem, x)._replace(step_size=step_size)

    def residual(state: FistaState) -> Array:
        return max_norm(problem.residual(state.point, step_size))

    goal = reduction * residual(state)

    def advance(run: _Run) -> _Run:
        old, new = run.state, method.step(problem, run.state)
        stalled = max_norm(new.point.x - old.point.x) <= problem.eps * max_norm(old.point.x)
        return _Run(new, run.trials + 1, ~new.searching & (stalled | ~(residual(new) > goal)))

    first = _Run(state, jnp.int32(0), jnp.bool(False))
    end, _, finished = control.while_loop(
        lambda run: ~run.finished & (run.trials < limit), advance, first, bound=limit
    )
    # At rest a step size only grows, and would overflow in the end.
    at_rest = jnp.all(end.point.x == state.point.x) & finished
    next_size = jnp.where(at_rest, step_size, end.step_size)
    return Inner(end.point.x, next_size, end.evaluations, finished)
