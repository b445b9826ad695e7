import jax.numpy as jnp

import jaxopt_lite as jl
from tests.contract.sample import Sample


def bowl(x, theta):
    """Least at a = (θ, −θ²) and b = θ; not quadratic, and its variables are coupled."""
    error = x["a"] - jnp.stack([theta, -(theta**2)])
    return jnp.sum(jnp.logaddexp(error, -error) + error**2 / 2) + (x["b"] - x["a"][0]) ** 2 / 2


def start(theta):
    return {"a": jnp.zeros(2, theta.dtype), "b": jnp.zeros((), theta.dtype), "none": None}


def point(first, second, b):
    return {"a": jnp.stack([first, second]), "b": b, "none": None}


def distance(x, theta):
    return jnp.sum((x["a"] - jnp.stack([3 * theta, -4 * theta])) ** 2) / 2 + (x["b"] - 0.1) ** 2


SAMPLES = {
    "smooth": Sample(lambda t: jl.Problem(bowl, (t,)), start, lambda t: point(t, -(t**2), t)),
    "bound-constrained": Sample(
        lambda t: jl.Problem(bowl, (t,), bounds=(-t / 2, None)),
        start,
        lambda t: point(t, -t / 2, t),
    ),
    "set-constrained": Sample(
        lambda t: jl.Problem(distance, (t,), domain=jl.sets.nonnegative()),
        start,
        lambda t: point(3 * t, 0 * t, 0.1 + 0 * t),
    ),
    "composite": Sample(
        lambda t: jl.Problem(distance, (t,), prox=jl.prox.l1(t**2)),
        start,
        lambda t: point(3 * t - t**2, t**2 - 4 * t, 0 * t),
    ),
}
