"""Newton's method, with a dense Hessian."""

from typing import Literal

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control, require_choice, static
from jaxopt_lite.linalg import Dense, Kind, Operator, divide, dot, max_norm, modification
from jaxopt_lite.linalg.box_quadratic import Curvature, restricted
from jaxopt_lite.methods.line_search.fixed import Fixed
from jaxopt_lite.methods.minimization.smooth.descent import Descent, default_scale
from jaxopt_lite.problems.minimization.form import Minimization, Point

_MODIFICATIONS = {
    "shift": modification.shift,
    "clip": modification.clip_eigenvalues,
    "ldl": modification.flip_pivots,
}
# Where there is no curvature, a step goes at most about this many times the size of x.
_LONGEST_STEP = 10.0


class Newton(Descent):
    """x ← x − t·∇²f(x)⁻¹∇f(x). Near a minimum it converges quadratically.

    With bounds it heads for a low point of the quadratic model within them.

    Attributes:
        variant: `"damped"` searches for t, and makes the Hessian positive definite if it is not.
            `"hybrid"` takes gradient steps until it is. `"pure"` takes t = 1 and the Hessian as
            it is, so it may diverge, or end at a saddle or a maximum.
        indefinite: How the damped method makes the Hessian positive definite: `"shift"` adds δI
            until Cholesky succeeds, `"clip"` raises the low eigenvalues, and `"ldl"` flips the
            negative pivots of a pivoted LDLᵀ.
        line_search: How to choose the step size.

    Examples:
        >>> method = jl.newton(indefinite="clip")
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Nocedal and Wright, *Numerical Optimization*, 2006, sections 3.3 and 3.4. Lin and Moré,
        "Newton's method for large bound-constrained optimization problems", 1999.
    """

    name = "newton"
    when_too_large = "newton_cg or lbfgs"
    solves = ("smooth", "bound-constrained")
    max_steps = 2000
    costly_direction = True

    variant: Literal["damped", "hybrid", "pure"] = static(default="damped")
    indefinite: Literal["shift", "clip", "ldl"] = static(default="shift")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice(self.variant, "variant", ("damped", "hybrid", "pure"))
        require_choice(self.indefinite, "indefinite", tuple(_MODIFICATIONS))

    def specialise(self, problem: Minimization) -> "Newton":
        if self.variant != "pure":
            return self
        if problem.bounds is not None:
            raise ValueError("The pure Newton method cannot take bounds; use variant='damped'.")
        if self.line_search is not Newton.line_search and not isinstance(self.line_search, Fixed):
            raise ValueError("The pure Newton method has no line search; use variant='damped'.")
        return self if isinstance(self.line_search, Fixed) else self.replace(line_search=Fixed())

    def direction(self, problem: Minimization, point: Point, memory: Array) -> Array:
        hessian = problem.hessian(point.x)
        if self.variant == "pure":
            return -hessian.factorise(Kind.SYMMETRIC).solve(point.gradient)
        if self.indefinite != "shift":
            hessian = Dense(hessian.dense())
        face = problem.on_face(point)
        floor, everywhere = least_curvature(face), jnp.ones(problem.size, bool)
        # Variables at a bound must neither cause a modification nor set its scale.
        hessian = restricted(hessian, problem.free(point), floor)

        def for_gradient_step(hessian: Operator) -> Operator:
            unit = divide(face.gradient, max_norm(face.gradient))
            curvature = divide(dot(unit, hessian.matvec(unit)), dot(unit, unit))
            return restricted(hessian, ~everywhere, jnp.maximum(curvature, floor))

        def modify(hessian: Operator) -> Operator:
            return _MODIFICATIONS[self.indefinite](hessian, floor)

        indefinite = ~lax.stop_gradient(hessian).is_positive_definite()
        change = modify if self.variant == "damped" else for_gradient_step
        hessian = control.when(indefinite, change, hessian)
        trusted = ~memory
        trusted &= jnp.all(jnp.isfinite(hessian.magnitudes().matvec(jnp.ones_like(point.x))))
        hessian = restricted(hessian, trusted & everywhere, 1 / default_scale(face))
        return problem.model_step(point, Curvature.of(hessian))


def least_curvature(point: Point) -> Array:
    return max_norm(point.gradient) / (_LONGEST_STEP * jnp.maximum(max_norm(point.x), 1))
