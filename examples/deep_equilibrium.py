"""A deep equilibrium classifier: its hidden layer is the fixed point z = tanh(Wz + Ux + b)."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from _pictures import save
from sklearn.datasets import make_circles

import jaxopt_lite as jl

WIDTH = 12
X, y = make_circles(128, noise=0.1, factor=0.45, random_state=0)
rng = np.random.default_rng(0)
shapes = {"W": (WIDTH, WIDTH), "U": (WIDTH, 2), "b": (WIDTH,), "readout": (WIDTH,)}
start = {name: rng.normal(size=shape).astype("float32") for name, shape in shapes.items()}


def equilibrium(layer):
    return jl.fixed_point(layer, jnp.zeros(WIDTH)).x


def hundred_layers(layer):
    return jax.lax.fori_loop(0, 100, lambda _, z: layer(z), jnp.zeros(WIDTH))


def logits(params, inputs, settle=equilibrium):
    W = 0.9 * params["W"] / jnp.linalg.norm(params["W"], 2)  # A contraction has one fixed point.

    def hidden(x):
        return settle(lambda z: jnp.tanh(W @ z + params["U"] @ x + params["b"]))

    return jax.vmap(hidden)(inputs) @ params["readout"]


def loss(params, settle=equilibrium):
    return optax.sigmoid_binary_cross_entropy(logits(params, X, settle), y).mean()


optimizer = optax.adam(0.05)


@jax.jit
def step(params, state):
    value, gradient = jax.value_and_grad(loss)(params)
    change, state = optimizer.update(gradient, state)
    return optax.apply_updates(params, change), state, value, gradient


params, state, losses = start, jax.jit(optimizer.init)(start), []
implicit = step(params, state)[-1]
unrolled = jax.jit(jax.grad(loss), static_argnums=1)(params, hundred_layers)
difference = max(np.abs(np.subtract(implicit[name], unrolled[name])).max() for name in shapes)
print(f"The gradient differs from backpropagation through 100 layers by {difference:.0e}")

for _ in range(150):
    params, state, value, _ = step(params, state)
    losses.append(value)
print(f"The loss fell from {losses[0]:.2f} to {losses[-1]:.3f}")
assert difference < 1e-3 and losses[-1] < 0.05

grid = np.mgrid[-1.4:1.4:60j, -1.4:1.4:60j]
scores = np.asarray(jax.jit(logits)(params, grid.reshape(2, -1).T)).reshape(60, 60)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.semilogy(losses)
left.set(title="Training through the fixed point", xlabel="Adam step", ylabel="cross-entropy")
right.contourf(*grid, scores, [-1e3, 0, 1e3], colors=["C0", "C1"], alpha=0.2)
right.scatter(*X.T, c=[f"C{label}" for label in y], s=14)
right.set(title="The learned classes", xlabel="feature 1", ylabel="feature 2", aspect="equal")
save(figure, "deep_equilibrium")
