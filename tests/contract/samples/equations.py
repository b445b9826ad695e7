import jax.numpy as jnp

import jaxopt_lite as jl
from tests.contract.sample import Sample
from tests.contract.samples.minimization import point, start


def balance(x, theta):
    """Zero at a = (θ, −θ²) and b = θ; not linear, and its Jacobian is not symmetric."""
    error = x["a"] - jnp.stack([theta, -(theta**2)])
    return {"a": error + jnp.tanh(error) / 2, "b": x["b"] - x["a"][0], "none": None}


def contraction(x, theta):
    push = balance(x, theta)
    return {"a": x["a"] - push["a"] / 2, "b": x["b"] - push["b"] / 2, "none": None}


def stiffness(x, theta):
    a, b = x["a"], x["b"]
    return point((2 + theta) * a[0] + b, theta * a[1], a[0] + b)


def solved(t):
    return point(t, -(t**2), t)


SAMPLES = {
    "root-finding": Sample(lambda t: jl.RootProblem(balance, (t,)), start, solved),
    "fixed-point": Sample(lambda t: jl.FixedPointProblem(contraction, (t,)), start, solved),
    "complementarity": Sample(
        lambda t: jl.RootProblem(balance, (t,), bounds=(-t / 2, None)),
        start,
        lambda t: point(t, -t / 2, t),
    ),
    "least-squares": Sample(
        lambda t: jl.LeastSquaresProblem(balance, (t,), bounds=(-t / 2, None)),
        start,
        lambda t: point(t, -t / 2, t),
    ),
    "symmetric linear": Sample(
        lambda t: jl.LinearProblem(stiffness, stiffness(solved(t), t), (t,)), start, solved
    ),
    "bracketed root": Sample(
        lambda t: jl.RootProblem(lambda x: jnp.exp(x) - t - 1, bracket=(-1, 3)),
        jnp.zeros_like,
        jnp.log1p,
    ),
    "one-variable": Sample(
        lambda t: jl.ScalarProblem(lambda x: jnp.exp(x) - (t + 1) * x, (-1, 0.5)),
        jnp.zeros_like,
        jnp.log1p,
    ),
}
