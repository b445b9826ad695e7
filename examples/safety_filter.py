"""A safety filter: at each step, a QP finds the safe velocity nearest to the one wanted.

A robot may close on an obstacle no faster than RATE times its clearance. Under this control
barrier function, the clearance can never reach zero.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _pictures import save

import jaxopt_lite as jl

GOAL, STEP, RATE = np.array([10.0, 0.0]), 0.05, 2.0
centres = np.array([[2.5, 1.6], [3.0, -1.7], [5.6, 0.2], [7.8, 2.1], [8.0, -1.7]])
radii = np.array([0.9, 1.0, 1.1, 0.7, 0.7])


def step(position, _):
    wanted = (GOAL - position) / jnp.maximum(jnp.linalg.norm(GOAL - position), 1)
    distances = jnp.linalg.norm(centres - position, axis=1)
    towards = (centres - position) / distances[:, None]
    safe = jl.solve_qp(jnp.eye(2), -wanted, towards, RATE * (distances - radii), method="seidel")
    return position + STEP * safe.x, (position, safe.success, jnp.linalg.norm(safe.x - wanted))


def navigate(start):
    return jax.lax.scan(step, start, length=500)[1]


starts = np.stack([np.zeros(24), np.linspace(-4, 4, 24)], axis=1)
paths, solved, corrections = jax.device_get(jax.jit(jax.vmap(navigate))(starts))


def clearances(paths):
    return (np.linalg.norm(paths[:, :, None] - centres, axis=-1) - radii).min(axis=(1, 2))


crashes = np.sum(clearances(np.linspace(starts, GOAL, 500, axis=1)) < 0)
miss = np.linalg.norm(paths[:, -1] - GOAL, axis=1).max()
print(f"Unfiltered, {crashes} of {len(starts)} robots would crash")
print(f"After {solved.size} QPs, all are within {miss:.0e} of the goal")
print(f"The least clearance on the way is {clearances(paths).min():.3f}")
assert solved.all() and clearances(paths).min() > 0 and miss < 0.01

figure, ax = plt.subplots(figsize=(7, 5.2), layout="constrained")
for centre, radius in zip(centres, radii, strict=True):
    ax.add_patch(plt.Circle(centre, radius, color="lightgray"))
ax.plot(*paths.T, color="C0", linewidth=1)[0].set_label("robots")
ax.plot(*paths[corrections > 1e-3].T, ".", color="C3", markersize=3, label="the filter acts")
ax.plot(*GOAL, "k*", markersize=14, label="goal")
ax.set(title="Heading for the goal, safely", xlabel="x (m)", ylabel="y (m)", aspect="equal")
ax.legend()
save(figure, "safety_filter")
