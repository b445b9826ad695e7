import jax.numpy as jnp

import jaxopt_lite as jl
from tests.contract.sample import Sample, Terms


def distance(x, theta):
    target = theta * jnp.array([1.2, -1.6, 0.0, -2.0], theta.dtype)
    return jnp.sum((x["a"] - target) ** 2) / 2 + x["b"] ** 2 / 2


def balance(x, theta):
    return x["a"][2] + x["b"] - theta**2


def limits(x, theta):
    """A disc of radius θ that is active, and a half-plane that is not."""
    return {"disc": (x["a"][0] ** 2 + x["a"][1] ** 2 - theta**2) / 2, "idle": x["b"] - 5}


def problem(theta):
    """Strongly convex, with an equality, an inequality and a bound all active."""
    return jl.Problem(distance, (theta,), eq=balance, ineq=limits, bounds=(-0.9 * theta, None))


def start(theta):
    return {"a": jnp.zeros(4, theta.dtype), "b": jnp.zeros((), theta.dtype), "none": None}


def exact(theta):
    a = jnp.stack([0.6 * theta, -0.8 * theta, theta**2 / 2, -0.9 * theta])
    return {"a": a, "b": theta**2 / 2, "none": None}


SAMPLES = {"constrained": Sample(problem, start, exact)}
# A barrier's multipliers are μ/slack, and a slack near tol has few digits left in float32.
TERMS = {"Barrier": Terms(float32_tol=1e-4)}
