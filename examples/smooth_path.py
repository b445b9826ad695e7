"""A smooth path round obstacles: L-BFGS moves a spline's control points, from many starts."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _pictures import save
from scipy.interpolate import BSpline

import jaxopt_lite as jl

jax.config.update("jax_enable_x64", True)

START, GOAL, MARGIN, POINTS = np.array([0.0, 0.0]), np.array([10.0, 0.0]), 0.2, 14
centres = np.array([[2.3, 0.4], [4.6, -1.3], [5.2, 1.7], [7.6, -0.1]])
radii = np.array([1.0, 0.9, 0.9, 1.0])

# A cubic spline and its derivatives are linear in the control points.
knots = np.r_[0, 0, 0, np.linspace(0, 1, POINTS - 2), 1, 1, 1]
basis = BSpline(knots, np.eye(POINTS), 3)
position, velocity, acceleration = (basis(np.linspace(0, 1, 100), order) for order in range(3))


def cost(inner):
    points = jnp.vstack([START, inner, GOAL])
    distances = jnp.linalg.norm((position @ points)[:, None] - centres, axis=-1)
    intrusion = jnp.maximum(radii + MARGIN - distances, 0)
    effort = jnp.mean((velocity @ points) ** 2) + 0.01 * jnp.mean((acceleration @ points) ** 2)
    return effort + 300 * jnp.sum(intrusion**3)


def plan(guess):
    return jl.minimize(cost, guess, method="lbfgs", tol=1e-6)


line = np.linspace(START, GOAL, POINTS)[1:-1]
guesses = line + np.random.default_rng(0).normal(size=(32, *line.shape)) * [0, 2]
plans = jax.device_get(jax.jit(jax.vmap(plan))(guesses))

# Check every path on a grid twenty times finer than the one that the cost saw.
paths = np.stack([basis(np.linspace(0, 1, 2000)) @ np.vstack([START, x, GOAL]) for x in plans.x])
clearance = (np.linalg.norm(paths[:, :, None] - centres, axis=-1) - radii).min()
print(plans)
print(f"Costs run from {plans.value.min():.1f} to {plans.value.max():.1f}")
print(f"No path comes within {clearance:.2f} of an obstacle")
assert plans.success.all() and clearance > 0

figure, ax = plt.subplots(figsize=(8, 4.8), layout="constrained")
for centre, radius in zip(centres, radii, strict=True):
    ax.add_patch(plt.Circle(centre, radius, color="lightgray"))
ax.plot(*paths.T, color="C0", linewidth=0.8)[0].set_label("local minima, from 32 starts")
ax.plot(*paths[plans.value.argmin()].T, color="C1", linewidth=3, label="the best")
ax.plot(*np.transpose([START, GOAL]), "ko", label="start and goal")
ax.set(title="Splines round obstacles", xlabel="x (m)", ylabel="y (m)", aspect="equal")
figure.legend(loc="outside lower center", ncols=3)
save(figure, "smooth_path")
