"""Newton's method with conjugate gradients: Hessian-vector products and no matrix."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.struct import PyTree, static
from jaxopt_lite.linalg import krylov
from jaxopt_lite.linalg.products import divide, max_norm, root
from jaxopt_lite.methods.smooth.descent import Descent, Move, cautious_scale
from jaxopt_lite.problems.minimization import Minimization, Point

_LOOSEST_FORCING = 0.5


class NewtonCG(Descent):
    """The line-search Newton-CG (truncated Newton) method.

    Conjugate gradients solve ∇²f·d = −∇f to the relative residual min(½, √(‖∇f‖/‖∇f₀‖)), which
    gives superlinear convergence. They stop early at a direction of negative curvature.

    Attributes:
        preconditioner: A function `v -> M⁻¹v` on pytrees like x, where M is positive definite
            and resembles the Hessian.
        max_inner_steps: The most Hessian-vector products for one direction; by default 2n + 10.
        line_search: How to choose the step size.

    References:
        Dembo and Steihaug, "Truncated-Newton algorithms for large-scale unconstrained
        optimization", 1983.
    """

    name = "newton_cg"
    max_steps = 2000
    costly_direction = True

    preconditioner: Callable[[PyTree], PyTree] | None = static(default=None)
    max_inner_steps: int | None = static(default=None)

    def first_memory(self, problem: Minimization, point: Point) -> tuple[Array, Array]:
        """The size of the first gradient, and whether the last search failed."""
        return max_norm(point.gradient), jnp.bool(False)

    def learn(self, problem: Minimization, memory: Any, move: Move) -> Any:
        return memory[0], move.failed

    def direction(self, problem: Minimization, point: Point, memory: Any) -> Array:
        first_size, failed = memory
        size = max_norm(point.gradient)
        forcing = jnp.clip(root(divide(size, first_size)), problem.eps**0.5, _LOOSEST_FORCING)
        product = problem.hessian_product(point.x)
        # The right-hand side has size 1, so that CG's squared norms cannot overflow.
        end = krylov.cg(
            product,
            -divide(point.gradient, size),
            forcing,
            self.max_inner_steps or 2 * problem.size + 10,
            self.preconditioner and problem.layout.on_vectors(self.preconditioner),
        )
        newton = size * end.x
        # Along negative curvature the model has no minimum, so the line search sets the length.
        length = jnp.where(end.steps > 1, max_norm(newton), cautious_scale(point) * size)
        escape = jnp.where(
            end.indefinite, length * divide(end.direction, max_norm(end.direction)), 0
        )
        direction = newton + escape
        trusted = ~failed & jnp.all(jnp.isfinite(direction))
        return jnp.where(trusted, direction, -cautious_scale(point) * point.gradient)
