"""The BFGS method, with a dense inverse Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.products import divide, dot, matvec
from jaxopt_lite.methods.smooth.descent import Descent, DescentState, cautious_scale, secant_pair
from jaxopt_lite.problems.minimization import Minimization, Point


class InverseHessian(NamedTuple):
    matrix: Array  # H; the identity while `fresh`
    fresh: Array  # no update since the last reset
    scale: Array  # the latest inverse curvature; zero before the first


class BFGS(Descent):
    """The quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno.

    The direction is −H∇f, and H ← (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ with ρ = 1/sᵀy. It stores n²
    numbers, and is the default for small smooth problems.

    Attributes:
        line_search: How to choose the step size.

    Examples:
        >>> solution = jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=jl.bfgs())
        >>> print(solution.x.round(3))
        1.0

    References:
        Nocedal and Wright, *Numerical Optimization*, 2006, section 6.1.
    """

    name = "bfgs"

    def first_memory(self, problem: Minimization, point: Point) -> InverseHessian:
        identity = jnp.eye(problem.size, dtype=problem.dtype)
        return InverseHessian(identity, jnp.bool(True), jnp.zeros_like(point.value))

    def resume(
        self, problem: Minimization, fresh: DescentState, previous: DescentState
    ) -> DescentState:
        return fresh._replace(memory=previous.memory)

    def direction(self, problem: Minimization, point: Point, memory: InverseHessian) -> Array:
        scale = jnp.where(memory.scale > 0, memory.scale, cautious_scale(point))
        return -jnp.where(memory.fresh, scale, 1) * matvec(memory.matrix, point.gradient)

    def learn(
        self, memory: InverseHessian, old: Point, new: Point, accepted: Array, failed: Array
    ) -> InverseHessian:
        s, y, curvature, scale, usable = secant_pair(old, new, accepted)
        rho = jnp.where(usable, divide(1, curvature), 0)
        stretch = jnp.where(memory.fresh & usable, scale, 1)
        mapped = stretch * matvec(memory.matrix, y)
        # The update is the symmetric rank-two matrix s·wᵀ + w·sᵀ.
        w = rho * (0.5 * (1 + rho * dot(y, mapped)) * s - mapped)
        matrix = stretch * memory.matrix + (s[:, None] * w[None, :] + w[:, None] * s[None, :])
        return InverseHessian(
            jnp.where(failed, jnp.eye(s.size, dtype=s.dtype), matrix),
            failed | (memory.fresh & ~usable),
            jnp.where(usable, scale, memory.scale),
        )


bfgs = BFGS
