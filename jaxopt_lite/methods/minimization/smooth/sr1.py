"""The symmetric rank-one method."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import static
from jaxopt_lite.linalg import divide, dot, norm
from jaxopt_lite.methods.minimization.smooth.quasi_newton import LowRank, QNMemory, QuasiNewton
from jaxopt_lite.problems.minimization.form import Minimization, Point

# The first H is this share of the one that fits the first step, for which the update has no value.
_FIRST_SHARE = 0.5


class SR1(QuasiNewton):
    """H ← H + rrᵀ/rᵀy, where r = s − Hy.

    On a quadratic, H is the inverse Hessian after n independent steps of any length. H may become
    indefinite; where −H∇f then points uphill, the search goes the other way.

    Attributes:
        line_search: How to choose the step size.
        cautious: As in `bfgs`.
        interpolate: As in `bfgs`.
        self_scaling: Start from a diagonal H that suits the magnitudes in x.

    Examples:
        >>> method = jl.sr1()
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Nocedal and Wright, *Numerical Optimization*, 2006, section 6.2.
    """

    name = "sr1"

    interpolate: bool = static(default=False)

    def scaling_factor(self, fitted: Array, fresh: Array, usable: Array) -> Array:
        return jnp.where(fresh & usable & (fitted > 0), _FIRST_SHARE * fitted, 1)

    def correction(self, s: Array, y: Array, Hy: Array) -> LowRank:
        r = s - Hy
        # Skip an update whose denominator is lost in rounding.
        usable = jnp.abs(dot(r, y)) > jnp.finfo(s.dtype).eps ** 0.5 * norm(r * y)
        return ((r, divide(1, jnp.where(usable, dot(r, y), 0)) * r),)

    def direction(self, problem: Minimization, point: Point, memory: QNMemory) -> Array:
        return jnp.where(dot(memory.Hg, point.gradient) < 0, memory.Hg, -memory.Hg)


sr1 = SR1
