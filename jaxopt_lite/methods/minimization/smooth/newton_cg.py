"""Newton's method with conjugate gradients: Hessian-vector products and no matrix."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import PyTree, derived, require_positive, static
from jaxopt_lite.linalg import Function, Iterations, Kind, divide, max_norm, root
from jaxopt_lite.linalg.box_quadratic import Curvature
from jaxopt_lite.methods.minimization.smooth.descent import Descent, Move, default_scale
from jaxopt_lite.problems.functions import trace_preconditioner
from jaxopt_lite.problems.minimization.form import Minimization, Point
from jaxopt_lite.tracing import Closure

_LOOSEST_FORCING = 0.5
_Memory = tuple[Array, Array]  # the size of the first gradient, and whether the last search failed


class NewtonCG(Descent):
    """The line-search Newton-CG (truncated Newton) method.

    Conjugate gradients solve ∇²f·d = −∇f to the relative residual min(½, √(‖∇f‖/‖∇f₀‖)), which
    gives superlinear convergence. They stop early at a direction of negative curvature.
    With bounds they run on the free variables.

    Attributes:
        preconditioner: A function `v -> M⁻¹v` on pytrees like x, where M is positive definite
            and resembles the Hessian.
        max_inner_steps: The most Hessian-vector products for one direction; by default 2n + 10.
        line_search: How to choose the step size.

    Examples:
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=jl.newton_cg()).x.round(2))
        1.0

    References:
        Dembo and Steihaug, "Truncated-Newton algorithms for large-scale unconstrained
        optimization", 1983.
    """

    name = "newton_cg"
    solves = ("smooth", "bound-constrained")
    max_steps = 2000
    costly_direction = True

    preconditioner: Callable[[PyTree], PyTree] | None = static(default=None)
    precondition: Closure | None = derived()  # what `specialise` makes of `preconditioner`
    max_inner_steps: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(max_inner_steps=self.max_inner_steps)

    def specialise(self, problem: Minimization) -> Self:
        traced = trace_preconditioner(self.preconditioner, problem.layout, problem)
        return self.replace(preconditioner=None, precondition=traced)

    def first_memory(self, problem: Minimization, point: Point) -> _Memory:
        return max_norm(problem.on_face(point).gradient), jnp.bool(False)

    def update_memory(self, problem: Minimization, memory: _Memory, move: Move) -> _Memory:
        return memory[0], move.failed

    def direction(self, problem: Minimization, point: Point, memory: _Memory) -> Array:
        first_size, failed = memory
        face, product = problem.on_face(point), problem.hessian_product(point.x)
        rtol = forcing(problem, face, first_size)
        scale = default_scale(face)
        precondition = self.precondition

        def solve(free: Array, rhs: Array) -> Array:
            restrict = precondition and (lambda v: jnp.where(free, precondition(v), 0))
            iterations = Iterations(rtol, self.max_inner_steps or 2 * problem.size + 10, restrict)
            hessian = Function.square(lambda v: jnp.where(free, product(v), 0), problem.size)
            end = hessian.factors(Kind.DEFINITE, iterations).truncated(rhs)
            # Along negative curvature the model has no minimum; the line search sets the length.
            length = jnp.where(end.steps > 1, max_norm(end.x), scale * max_norm(rhs))
            escape = length * divide(end.direction, max_norm(end.direction))
            return end.x + jnp.where(end.indefinite, escape, 0)

        newton = problem.model_step(point, Curvature(product, solve))
        steepest = -scale * point.gradient
        if problem.bounds is not None:
            steepest = problem.bounds.around(point.x).clip(steepest)
        return jnp.where(~failed & jnp.all(jnp.isfinite(newton)), newton, steepest)


def forcing(problem: Minimization, point: Point, first_size: Array) -> Array:
    """The relative residual at which the inner solve may stop."""
    progress = divide(max_norm(point.gradient), first_size)
    return jnp.clip(root(progress), problem.eps**0.5, _LOOSEST_FORCING)
