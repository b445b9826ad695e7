"""Nesterov's accelerated gradient method."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar
from jaxopt_lite.methods.minimization.composite.fista import Fista
from jaxopt_lite.methods.minimization.smooth.heavy_ball import require_momentum


class Nesterov(Fista):
    """y = x + β(x − x⁻) and x⁺ = y − t∇f(y), where β grows towards 1.

    On a convex function whose gradient is L-Lipschitz, t = 1/L without restarts gives
    f − f* ≤ 2L‖x₀ − x*‖²/(k + 1)². `fista` is its extension to nonsmooth terms.

    Attributes:
        step_size: A fixed t, or a schedule. By default t follows the local curvature, with
            backtracking.
        momentum: A fixed β in [0, 1).
        restart: Drop the momentum when it points uphill.
        monotone: Keep the old x when a step would raise the value.
        strong_convexity: A lower bound μ on the curvature, from which β gets its best limit.

    Examples:
        >>> method = jl.nesterov()
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Nesterov, "A method of solving a convex programming problem with convergence rate
        O(1/k²)", 1983.
    """

    name = "nesterov"
    solves = ("smooth",)

    momentum: Scalar | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.momentum is not None:
            require_momentum(self.momentum)
            if self.strong_convexity is not None:
                raise ValueError("momentum and strong_convexity each set β; give only one.")

    def _theta(self, weight: Array, step_size: Array) -> tuple[Array, Array]:
        if self.momentum is None:
            return super()._theta(weight, step_size)
        theta = jnp.asarray(1 / (1 - self.momentum))  # β = (θ − 1)/θ
        return theta, theta


nesterov = Nesterov
