"""The efficient frontier of long-only portfolios: one QP for each target return, by vmap."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from _pictures import save

import jaxopt_lite as jl

jax.config.update("jax_enable_x64", True)

ASSETS = 8
rng = np.random.default_rng(1)
mean = np.linspace(2, 12, ASSETS)  # per cent a year
exposures = rng.normal(0.5, 0.6, (ASSETS, 2)) * mean[:, None]
covariance = exposures @ exposures.T + np.diag((2 + mean * rng.uniform(0.7, 1.5, ASSETS)) ** 2)
A = np.stack([np.ones(ASSETS), mean])  # The shares sum to 1, and earn the target.


def portfolio(target):
    return jl.solve_qp(2 * covariance, jnp.zeros(ASSETS), A=A, b=jnp.array([1, target]), lb=0.0)


targets = np.linspace(3, 11.9, 200)
frontier = jax.device_get(jax.jit(jax.vmap(portfolio))(targets))
risks = np.sqrt(frontier.value)

reference = scipy.optimize.minimize(
    lambda x: np.sqrt(x @ covariance @ x),
    np.full(ASSETS, 1 / ASSETS),
    bounds=[(0, None)] * ASSETS,
    constraints=scipy.optimize.LinearConstraint(A, [1, targets[150]], [1, targets[150]]),
    tol=1e-12,
)
print(frontier)
print(f"A return of {targets[150]:.2f} has risk {risks[150]:.6f}; SciPy finds {reference.fun:.6f}")
assert frontier.success.all() and np.allclose(frontier.x[150], reference.x, atol=1e-4)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(risks, targets, "k", label="least risk for each return")
for i in range(ASSETS):
    left.plot(np.sqrt(covariance[i, i]), mean[i], f"C{i}o")
left.set(title="Efficient frontier", xlabel="standard deviation (%)", ylabel="mean return (%)")
left.legend(loc="lower right")
right.stackplot(targets, frontier.x.T, labels=[f"asset {i + 1}" for i in range(ASSETS)])
right.legend(loc="upper left", bbox_to_anchor=(1, 1), reverse=True)
right.set(title="What each portfolio holds", xlabel="mean return (%)", ylabel="share of each asset")
right.margins(0)
save(figure, "markowitz")
