"""The conjugate gradient method for linear systems."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import PyTree, Status, control, derived, first_status, static
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import divide, max_norm
from jaxopt_lite.linalg.iterative import krylov
from jaxopt_lite.problems.equations.form import Point
from jaxopt_lite.problems.equations.linear import Linear
from jaxopt_lite.problems.functions import trace_preconditioner
from jaxopt_lite.tracing import Closure


class ConjugateState(NamedTuple):
    point: Point
    origin: Array  # where this run of the recurrence began
    size: Array  # of the residual there; the recurrence works in this unit, so cannot overflow
    recurrence: krylov.CGState
    status: Array


class ConjugateGradient(Method):
    """Preconditioned conjugate gradients, for Ax = b with A symmetric positive definite.

    With r = b − Ax and ρ = rᵀM⁻¹r, a step is x ← x + (ρ/dᵀAd)·d, then d ← M⁻¹r + (ρ/ρ⁻)·d. It
    costs one product with A. In exact arithmetic it ends after as many steps as M⁻¹A has distinct
    eigenvalues. If it meets a direction that shows A or M not to be positive definite, the
    status is `INVALID`.

    Attributes:
        preconditioner: A function `v -> M⁻¹v` on pytrees like b, where M is positive definite
            and resembles A.

    Examples:
        >>> A = jnp.array([[4.0, 1.0], [1.0, 3.0]])
        >>> method = jl.conjugate_gradient(preconditioner=lambda v: v / jnp.diag(A))
        >>> print(jl.solve_linear(A, jnp.array([6.0, 7.0]), method=method).x.round(3))
        [1. 2.]

    References:
        Hestenes and Stiefel, "Methods of conjugate gradients for solving linear systems", 1952.
    """

    name = "conjugate_gradient"
    solves = ("symmetric linear",)
    max_steps = 100_000
    patience = 10_000  # The error falls at every step, but the residual may rise for long.

    preconditioner: Callable[[PyTree], PyTree] | None = static(default=None)
    precondition: Closure | None = derived()  # what `specialise` makes of `preconditioner`

    def specialise(self, problem: Linear) -> Self:
        traced = trace_preconditioner(self.preconditioner, problem.layout, problem)
        return self.replace(preconditioner=None, precondition=traced)

    def start(self, problem: Linear, guess: Array) -> ConjugateState:
        point = problem.evaluate(guess)
        size = max_norm(point.residual)
        recurrence = krylov.cg_start(
            jnp.zeros_like(guess), -divide(point.residual, size), self.precondition
        )
        return ConjugateState(point, guess, size, recurrence, first_status())

    def step(self, problem: Linear, state: ConjugateState) -> ConjugateState:
        recurrence = krylov.cg_step(problem.product, state.recurrence, self.precondition)
        point = Point(state.origin + state.size * recurrence.x, -state.size * recurrence.residual)
        invalid = recurrence.indefinite | (recurrence.rho < 0)
        status = first_status((invalid, Status.INVALID))

        def restart(last: ConjugateState) -> ConjugateState:
            fresh = self.start(problem, last.point.x)
            return fresh._replace(status=first_status((fresh.size > last.size / 2, Status.STALLED)))

        # Below rounding, the recursive residual means nothing: restart from the true one.
        at_rounding = max_norm(recurrence.residual) <= problem.eps
        state = state._replace(point=point, recurrence=recurrence, status=status)
        return control.when(at_rounding, restart, state)


conjugate_gradient = ConjugateGradient
