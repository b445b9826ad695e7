"""Optax optimisers side by side on the digits data, each at the best of seven learning rates."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from _pictures import save
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import jaxopt_lite as jl

PENALTY, EPOCHS = 1e-3, 20
images, digits = load_digits(return_X_y=True)
images = (images - images.mean(axis=0)) / 16
OPTIMIZERS = {
    "SGD": optax.sgd,
    "Nesterov momentum": lambda rate: optax.sgd(rate, momentum=0.9, nesterov=True),
    "Adagrad": optax.adagrad,
    "Adam": optax.adam,
}


def loss(model, batch):
    logits = batch[0] @ model["weights"] + model["bias"]
    misfit = optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()
    return misfit + PENALTY / 2 * jnp.sum(model["weights"] ** 2)


def optimizer(index, rate):
    """Acts as the optimiser with that index, so that one compiled program serves all four."""
    parts = (
        optax.conditionally_transform(make(rate), lambda _, i=i: index == i)
        for i, make in enumerate(OPTIMIZERS.values())
    )
    return optax.chain(*parts)


@jax.jit
def best_run(index, rates):
    def train(rate):
        return jl.minimize_stochastic(
            loss,
            {"weights": jnp.zeros((64, 10)), "bias": jnp.zeros(10)},
            (images, digits),
            optimizer=optimizer(index, rate),
            key=jax.random.key(0),
            batch_size=64,
            epochs=EPOCHS,
            trace=True,
        )

    runs = jax.vmap(train)(rates)
    return jax.tree.map(lambda leaf: leaf[jnp.nanargmin(runs.value)], (rates, runs))


exact = LogisticRegression(C=1 / (PENALTY * len(digits)), tol=1e-8, max_iter=1000)
probabilities = exact.fit(images, digits).predict_proba(images)
least = log_loss(digits, probabilities) + PENALTY / 2 * np.sum(exact.coef_**2)
print(f"scikit-learn's minimum is {least:.5f}")

runs, rates = {}, np.array([0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0])
for index, name in enumerate(OPTIMIZERS):
    rate, run = jax.device_get(best_run(index, rates))
    print(f"{name} at rate {rate:.2g} reaches {run.value:.5f}")
    assert least - 1e-5 < run.value < 1.02 * least
    runs[f"{name}, rate {rate:.2g}"] = run

figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
jl.plot.convergence(runs, optimal_value=least, ax=ax)
ax.set(title="Softmax regression on 1797 digits", xlabel="epoch")
save(figure, "stochastic_optimizers")
