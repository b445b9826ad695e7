"""A ridge penalty for each feature, tuned by the gradient of the validation loss."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from _pictures import save

import jaxopt_lite as jl

jax.config.update("jax_enable_x64", True)

FEATURES, USEFUL, ROWS = 30, 5, 40
rng = np.random.default_rng(0)
truth = np.r_[rng.uniform(1, 2, USEFUL), np.zeros(FEATURES - USEFUL)]
X, X_valid = rng.normal(size=(ROWS, FEATURES)), rng.normal(size=(300, FEATURES))
y, y_valid = X @ truth + rng.normal(size=ROWS), X_valid @ truth + rng.normal(size=300)


def training_loss(w, penalties):
    return jnp.mean((X @ w - y) ** 2) + penalties @ w**2


@jax.jit
@jax.value_and_grad
def validation_loss(log_penalties):
    w = jl.minimize(training_loss, jnp.zeros(FEATURES), args=(jnp.exp(log_penalties),)).x
    return jnp.mean((X_valid @ w - y_valid) ** 2)


optimizer = optax.adam(0.2)


@jax.jit
def update(log_penalties, state, gradient):
    change, state = optimizer.update(gradient, state)
    return log_penalties + change, state


log_penalties = np.full(FEATURES, np.log(0.1))
state, losses = optimizer.init(log_penalties), []
for _ in range(100):
    loss, gradient = validation_loss(log_penalties)
    log_penalties, state = update(log_penalties, state, gradient)
    losses.append(loss)

# Ridge regression has a closed form, and so has this gradient.
penalties = np.exp(log_penalties)
H = X.T @ X / ROWS + np.diag(penalties)
w = np.linalg.solve(H, X.T @ y / ROWS)
exact = -penalties * w * np.linalg.solve(H, 2 * X_valid.T @ (X_valid @ w - y_valid) / len(y_valid))
difference = np.abs(validation_loss(np.asarray(log_penalties))[1] - exact).max()
oracle = np.mean((X_valid[:, :USEFUL] @ np.linalg.lstsq(X[:, :USEFUL], y)[0] - y_valid) ** 2)
print(f"The validation loss fell from {losses[0]:.2f} to {losses[-1]:.2f}")
print(f"Least squares on the useful features alone gives {oracle:.2f}")
print(f"The gradient differs from the closed form by at most {difference:.0e}")
assert difference < 1e-4 * np.abs(exact).max() and losses[-1] < oracle

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(losses, label="tuned ridge regression")
left.axhline(oracle, color="gray", linestyle=":", label="told which features are useful")
left.legend()
left.set(title="Tuning 30 penalties at once", xlabel="Adam step", ylabel="validation loss")
for label, chosen in {"useful features": truth != 0, "irrelevant features": truth == 0}.items():
    right.semilogy(np.flatnonzero(chosen), penalties[chosen], "o", label=label)
right.axhline(0.1, color="gray", linestyle=":", label="start")
right.set(title="The learned penalties", xlabel="feature", ylabel="penalty")
right.legend(loc="upper left", bbox_to_anchor=(1, 1))
save(figure, "feature_penalties")
