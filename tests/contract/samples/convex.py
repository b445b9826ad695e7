import jax.numpy as jnp

import jaxopt_lite as jl
from tests.contract.sample import Sample


def vector(theta, *entries):
    return jnp.stack([jnp.asarray(entry, theta.dtype) for entry in entries])


def constraints(t):
    """x₁ + x₂ + x₃ = 3θ, θx₁ ≤ 1, x₂ − x₁ ≤ 9, x ≥ 0 and x₂ ≤ θ."""
    return {
        "G": jnp.stack([vector(t, t, 0, 0), vector(t, -1, 1, 0)]),
        "h": vector(t, 1, 9),
        "A": vector(t, 1, 1, 1),
        "b": 3 * t,
        "lb": 0.0,
        "ub": vector(t, jnp.inf, t, 20),
    }


def linear(t):
    return jl.LinearProgram(vector(t, -2, -t, 1), **constraints(t))


def quadratic(t):
    data = constraints(t) | {"ub": vector(t, jnp.inf, 9, 20)}
    return jl.QuadraticProgram(jnp.diag(vector(t, 1, 1, t)), vector(t, -9, 0, 0), **data)


def quadratic_solution(t):
    share = (3 * t - 1 / t) / (1 + t)
    return vector(t, 1 / t, t * share, share)


def conic(t):
    """The nearest point to (3θ, 4θ, 0) with ‖(x₁, x₂)‖ ≤ θ², [[x₃, 1], [1, θ]] ⪰ 0 and x₃ ≤ 9."""
    A = -jnp.eye(4, 3, dtype=t.dtype)[jnp.array([2, 3, 0, 1, 2, 3, 3])].at[0].multiply(-1)
    b = vector(t, 9, t**2, 0, 0, 0, 2**0.5, t)
    cones = [jl.cones.nonnegative(1), jl.cones.second_order(3), jl.cones.psd(2)]
    return jl.ConicProgram(jnp.eye(3, dtype=t.dtype), vector(t, -3 * t, -4 * t, 0), A, b, cones)


SAMPLES = {
    "linear": Sample(linear, lambda t: None, lambda t: vector(t, 1 / t, t, 2 * t - 1 / t)),
    "quadratic": Sample(quadratic, lambda t: None, quadratic_solution),
    "conic": Sample(conic, lambda t: None, lambda t: vector(t, 0.6 * t**2, 0.8 * t**2, 1 / t)),
}
