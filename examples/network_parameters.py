"""An Equinox module and Flax parameters as x: each goes in and comes out in its own structure."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _pictures import save

import jaxopt_lite as jl

jax.config.update("jax_enable_x64", True)

WIDTH, NOISE, DECAY = 8, 0.1, 1e-5


def signal(t):
    return np.sin(3 * t) * np.exp(-t / 2)


t = np.linspace(-1.5, 1.5, 160)[:, None]
y = signal(t) + NOISE * np.random.default_rng(0).normal(size=t.shape)


def loss(x, predict):
    size = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))
    return jnp.mean((predict(x) - y) ** 2) + DECAY * size


class Network(eqx.Module):
    hidden: eqx.nn.Linear
    output: eqx.nn.Linear

    def __call__(self, t):
        return self.output(jnp.tanh(self.hidden(t)))


@jax.jit
def fit_equinox(key):
    first, second = jax.random.split(key)
    module = Network(eqx.nn.Linear(1, WIDTH, key=first), eqx.nn.Linear(WIDTH, 1, key=second))
    solution = jl.minimize(loss, module, args=(lambda module: jax.vmap(module)(t),), tol=1e-6)
    return solution, jax.vmap(solution.x)(t)  # solution.x is a Network, ready to call.


@jax.jit
def fit_flax(key):
    hidden, output = nn.Dense(WIDTH, param_dtype=float), nn.Dense(1, param_dtype=float)
    model = nn.Sequential([hidden, nn.tanh, output])
    solution = jl.minimize(loss, model.init(key, t), args=(lambda x: model.apply(x, t),), tol=1e-6)
    return solution, model.apply(solution.x, t)


figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
ax.plot(t, y, ".", color="gray", label="noisy samples")
ax.plot(t, signal(t), "k:", label="true signal")
for name, fit, style in (("Equinox", fit_equinox, "-"), ("Flax", fit_flax, "--")):
    solution, predicted = jax.device_get(fit(jax.random.key(0)))
    error = np.sqrt(np.mean((predicted - signal(t)) ** 2))
    print(f"{name}: {solution.steps} steps, and {error:.3f} from the true signal")
    assert solution.success and error < NOISE / 2
    ax.plot(t, predicted, style, linewidth=2, label=name)
ax.set(title="Two small networks, fitted by BFGS", xlabel="t", ylabel="y")
ax.legend()
save(figure, "network_parameters")
