"""A Flax network that ends in a QP, so that every prediction meets its constraints.

Three power plants share the demand at least cost. The network sees only what they produced, and
learns how their prices move through the day.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from _pictures import save

import jaxopt_lite as jl

PLANTS, SAMPLES = 3, 64


class Dispatch(nn.Module):
    @nn.compact
    def __call__(self, hours, demands):
        angles = 2 * jnp.pi * hours / 24
        hidden = nn.tanh(nn.Dense(24)(jnp.stack([jnp.sin(angles), jnp.cos(angles)], axis=1)))
        prices = nn.Dense(PLANTS, kernel_init=nn.initializers.zeros)(hidden)

        def cheapest(price, demand):
            return jl.solve_qp(jnp.eye(PLANTS), price, A=jnp.ones(PLANTS), b=demand, lb=0, ub=1).x

        return jax.vmap(cheapest)(prices, demands)


def observe(hours):
    """The demand and the true outputs, by bisection on the market price."""
    angles = 2 * np.pi * hours / 24
    demands = 1.5 - 0.6 * np.cos(angles - 1)
    prices = np.stack([0.9 * np.cos(angles), 0.4 * np.sin(2 * angles), 0 * angles + 0.2], axis=1)
    market = np.zeros_like(hours)
    for move in 2.0 ** -np.arange(-1, 30):
        outputs = np.clip(market[:, None] - prices, 0, 1)
        market += move * np.sign(demands - outputs.sum(axis=1))
    return demands, outputs


hours = np.random.default_rng(0).uniform(0, 24, SAMPLES)
demands, outputs = observe(hours)
model, optimizer = Dispatch(), optax.adam(0.02)


@jax.jit
def step(params, state, hours, demands, outputs):
    def loss(params):
        predicted = model.apply(params, hours, demands)
        return jnp.mean((predicted - outputs) ** 2), predicted

    (value, predicted), gradient = jax.value_and_grad(loss, has_aux=True)(params)
    change, state = optimizer.update(gradient, state)
    return optax.apply_updates(params, change), state, value, predicted


params = jax.jit(model.init)(jax.random.key(0), hours, demands)
state, losses = jax.jit(optimizer.init)(params), []
for _ in range(200):
    params, state, value, _ = step(params, state, hours, demands, outputs)
    losses.append(value)

# A step predicts before it learns, so it also serves to test, with nothing more to compile.
day = np.linspace(0, 24, SAMPLES)
needed, truth = observe(day)
predicted = np.asarray(step(params, state, day, needed, truth)[-1])
error, imbalance = np.abs(predicted - truth).mean(), np.abs(predicted.sum(axis=1) - needed).max()
print(f"At unseen hours the mean error is {error:.4f}, and demand is met to {imbalance:.0e}")
assert error < 0.02 and imbalance < 1e-4

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.semilogy(losses)
left.set(title="Training through the QP", xlabel="Adam step", ylabel="mean squared error")
for plant in range(PLANTS):
    right.plot(day, predicted[:, plant], label=f"plant {plant + 1}")
    right.plot(hours, outputs[:, plant], ".", color=f"C{plant}")
right.set(title="Predicted (lines) and observed (dots)", xlabel="hour", ylabel="output / capacity")
right.legend(loc="upper left", bbox_to_anchor=(1, 1))
save(figure, "qp_layer")
