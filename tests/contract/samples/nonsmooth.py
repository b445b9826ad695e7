import jax.numpy as jnp
import optax

import jaxopt_lite as jl
from tests.contract.sample import Sample, Terms


def distance(x, theta):
    return ((x["a"] - theta) ** 2 + (x["b"] - 6 * theta) ** 2) / 2


def fused(theta):
    """½‖x − (θ, 6θ)‖² + θ²·|b − a|: the penalty draws the two together by θ² each."""
    return jl.SplitProblem(distance, jl.prox.l1(theta**2), (theta,), A=lambda x: x["b"] - x["a"])


SAMPLES = {
    "split": Sample(
        fused,
        lambda t: {"a": jnp.zeros((), t.dtype), "b": jnp.zeros((), t.dtype)},
        lambda t: {"a": t + t**2, "b": 6 * t - t**2},
    )
}

TERMS = {"OptaxMethod": Terms(options={"optimizer": optax.sgd(0.4)})}
