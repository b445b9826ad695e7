"""Rotor thrusts for a hexacopter, whole and with a rotor lost: 5000 small QPs in one call."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _pictures import save
from scipy.optimize import lsq_linear

import jaxopt_lite as jl

jax.config.update("jax_enable_x64", True)

angles = np.arange(6) * np.pi / 3
# What each rotor adds to the lift and to the roll, pitch and yaw torques.
B = np.stack([np.ones(6), np.sin(angles), np.cos(angles), 0.1 * (-1) ** np.arange(6)])
HOVER, EFFORT = 3.0, 1e-3


def allocate(torque, health):
    """Minimise ‖B·diag(health)·u − wanted‖² + EFFORT·‖u‖² over thrusts 0 ≤ u ≤ 1."""
    wanted, effect = jnp.array([HOVER, *torque, 0]), B * health
    solution = jl.solve_qp(effect.T @ effect + EFFORT * jnp.eye(6), -effect.T @ wanted, lb=0, ub=1)
    return solution, jnp.linalg.norm(effect @ solution.x - wanted)


grid = np.mgrid[-2.5:2.5:50j, -2.5:2.5:50j]
torques = grid.reshape(2, -1).T
healths = np.array([[1.0, 1, 1, 1, 1, 1], [0, 1, 1, 1, 1, 1]])
allocate_all = jax.jit(jax.vmap(jax.vmap(allocate, (0, None)), (None, 0)))
solutions, shortfalls = jax.device_get(allocate_all(torques, healths))

stacked = np.vstack([B * healths[1], np.sqrt(EFFORT) * np.eye(6)])
references = [
    lsq_linear(stacked, np.r_[HOVER, torque, np.zeros(7)], (0, 1), method="bvls").x
    for torque in torques[::37]
]
difference = np.abs((solutions.x[1, ::37] - references) * healths[1]).max()
print(solutions)
print(f"Thrusts differ from SciPy's bounded least squares by at most {difference:.0e}")
assert solutions.success.all() and difference < 1e-3

figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
levels = [0, 0.02, 0.25, 0.5, 1, 1.5, 2, 3]
for ax, shortfall, title in zip(axes, shortfalls, ["Six rotors", "Front rotor lost"], strict=True):
    filled = ax.contourf(*grid, shortfall.reshape(50, 50), levels, cmap="Blues")
    ax.contour(*grid, shortfall.reshape(50, 50), levels[1:2], colors="black")
    ax.text(0, -0.8, "within reach", ha="center")
    ax.set(title=title, xlabel="roll torque wanted", aspect="equal")
axes[0].set_ylabel("pitch torque wanted")
figure.colorbar(filled, ax=axes, label="shortfall in lift and torque")
save(figure, "control_allocation")
