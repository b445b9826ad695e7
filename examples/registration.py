"""Point-to-plane registration with no starting guess, by a semidefinite relaxation.

With r = (R flattened, 1), the misfit is rᵀQr, and R is a rotation where each rᵀCₖr = 0. The SDP
finds the largest lower bound γ that these imply. A rotation that attains γ is the global minimum.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _pictures import save
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import jaxopt_lite as jl

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
u, v = rng.uniform(-1, 1, (2, 200))
surface = np.stack([u, v, 0.4 * np.sin(3 * u) + 0.5 * v**2], axis=1)
normals = np.stack([-1.2 * np.cos(3 * u), -v, np.ones_like(u)], axis=1)
normals /= np.linalg.norm(normals, axis=1, keepdims=True)
true_pose = np.array([1.9, -1.2, 0.8, 1.5, -1.0, 1.5])  # a rotation vector and a shift
scan = Rotation.from_rotvec(true_pose[:3]).inv().apply(surface - true_pose[3:])
scan += 0.02 * rng.normal(size=scan.shape)

# Each residual, normal·(R·point + shift − target), is linear in r; so is the best shift.
products = (normals[:, :, None] * scan[:, None]).reshape(-1, 9)
M = np.column_stack([products, -np.sum(normals * surface, axis=1)])
best_shift = -np.linalg.pinv(normals) @ M
M += normals @ best_shift


def conditions(r):
    """Quadratic forms: r's last entry squared, then those that vanish for a rotation."""
    R, one = r[:9].reshape(3, 3), r[9]
    upper, identity = np.triu_indices(3), one**2 * jnp.eye(3)
    handedness = jnp.cross(jnp.roll(R, -1, axis=0), jnp.roll(R, -2, axis=0)) - one * R
    rows, columns = (R @ R.T - identity)[upper], (R.T @ R - identity)[upper]
    return jnp.hstack([one**2, rows, columns[1:], handedness.ravel()])


@jax.jit
def relax(Q):
    """Maximise γ = x₀ while Q − Σ xₖCₖ is positive semidefinite. Its multiplier is rrᵀ."""
    cone, C = jl.cones.psd(10), jax.hessian(conditions)(jnp.zeros(10)) / 2
    solution = jl.solve_conic(None, -jnp.eye(len(C))[0], cone.pack(C).T, cone.pack(Q), [cone])
    return solution, cone.unpack(solution.multipliers.cone)


solution, moments = jax.device_get(relax(M.T @ M))
rotation = Rotation.from_matrix(moments[9, :9].reshape(3, 3))
r = np.append(rotation.as_matrix(), 1)
aligned, misfit, bound = rotation.apply(scan) + best_shift @ r, np.sum((M @ r) ** 2), solution.x[0]


def residuals(pose):
    return np.sum(normals * (Rotation.from_rotvec(pose[:3]).apply(scan) + pose[3:] - surface), 1)


reference = Rotation.from_rotvec(least_squares(residuals, true_pose).x[:3])
angle = (rotation * reference.inv()).magnitude()
print(f"The misfit is {misfit:.7f}, and no pose can do better than {bound:.7f}")
print(f"SciPy, started at the true pose, ends {angle:.0e} radians away")
assert solution.success and abs(misfit - bound) < 1e-5 and angle < 1e-4

figure, axes = plt.subplots(
    1, 2, figsize=(9, 4.4), subplot_kw={"projection": "3d"}, layout="constrained"
)
for ax, points, title in zip(axes, (scan, aligned), ("Before", "After"), strict=True):
    ax.plot_trisurf(*surface.T, color="C0", alpha=0.3, shade=False, label="model")
    ax.plot(*points.T, ".", color="C1", markersize=4, label="scan")
    ax.set(title=title, xlabel="x", ylabel="y", zlabel="z")
    ax.set_box_aspect(None, zoom=0.88)
    ax.locator_params(nbins=4)
axes[0].legend()
save(figure, "registration")
