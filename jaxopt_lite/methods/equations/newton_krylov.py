"""Newton's method with GMRES: products with the Jacobian, and no matrix."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import PyTree, control, derived, first_status, require_count, static
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import Function, Iterations, Kind, divide
from jaxopt_lite.methods.equations import trials
from jaxopt_lite.methods.equations.trials import safe_norm
from jaxopt_lite.problems.equations.form import Point, System
from jaxopt_lite.problems.functions import trace_preconditioner
from jaxopt_lite.tracing import Closure

# The forcing term is the relative residual at which GMRES stops.
_LOOSEST_FORCING = 0.1


class KrylovState(NamedTuple):
    point: Point
    move: Array  # the next to try
    step_size: Array  # its share of Newton's step
    forcing: Array
    searching: Array
    status: Array


class NewtonKrylov(Method):
    """The Newton-Krylov method, for large systems whose Jacobian need not be symmetric.

    Restarted GMRES solves Js = −F to the relative residual 0.9(‖F‖/‖F_before‖)², which keeps
    the convergence superlinear. The step is halved until ‖F‖ falls.

    Attributes:
        preconditioner: A function `v -> M⁻¹v` from pytrees like F to pytrees like x, where M
            resembles the Jacobian.
        memory: The products between restarts of GMRES.
        max_inner_steps: About the most products for one step.

    Examples:
        >>> print(jl.root(lambda x: x**3 - 8, 1.0, method=jl.newton_cg(memory=5)).x.round(3))
        2.0

    References:
        Eisenstat and Walker, "Choosing the forcing terms in an inexact Newton method", 1996.
    """

    name = "newton_cg"
    solves = trials.SMOOTH_KINDS
    max_steps = 1000
    patience = 60  # A search may halve the step once for each bit of the dtype.

    preconditioner: Callable[[PyTree], PyTree] | None = static(default=None)
    precondition: Closure | None = derived()  # what `specialise` makes of `preconditioner`
    memory: int = static(default=40)
    max_inner_steps: int = static(default=1000)

    def __post_init__(self) -> None:
        require_count(self.memory, "memory")
        require_count(self.max_inner_steps, "max_inner_steps")

    def specialise(self, problem: System) -> Self:
        traced = trace_preconditioner(self.preconditioner, problem.image, problem)
        return self.replace(preconditioner=None, precondition=traced)

    def start(self, problem: System, guess: Array) -> KrylovState:
        point, zero = problem.evaluate(guess), jnp.zeros_like(guess)
        one = jnp.ones((), problem.dtype)
        return KrylovState(
            point, zero, one, _LOOSEST_FORCING * one, jnp.bool(False), first_status()
        )

    def step(self, problem: System, state: KrylovState) -> KrylovState:
        point, before = state.point, safe_norm(state.point.residual)

        def solve_newton(state: KrylovState) -> KrylovState:
            jacobian = Function.square(problem.jacobian_product(point.x), problem.size)
            inner = Iterations(state.forcing, self.max_inner_steps, self.precondition, self.memory)
            move = jacobian.factorise(Kind.GENERAL, iterations=inner).solve(-point.residual)
            return state._replace(move=move, step_size=jnp.ones_like(before))

        state = control.when(~state.searching, solve_newton, state)
        new = problem.evaluate(point.x + state.move)
        ratio = divide(safe_norm(new.residual), before)
        accepted = ratio < 1 - trials.LEAST_GAIN * state.step_size
        forcing = jnp.clip(0.9 * ratio**2, problem.eps**0.5, _LOOSEST_FORCING)
        return KrylovState(
            control.select(accepted, new, point),
            state.move / 2,
            state.step_size / 2,
            jnp.where(accepted, forcing, state.forcing),
            ~accepted,
            trials.stalled_if_negligible(problem, point.x, state.move),
        )
