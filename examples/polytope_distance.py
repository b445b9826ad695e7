"""The distance between two polytopes as a QP, and its gradient in the pose of one of them."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _pictures import save
from scipy.spatial import ConvexHull

import jaxopt_lite as jl

jax.config.update("jax_enable_x64", True)

obstacle = np.array([[-1.2, -0.8], [0.9, -1.0], [1.4, 0.3], [0.1, 1.2], [-1.1, 0.6]])
robot = np.array([[-0.5, -0.3], [0.7, 0.0], [-0.5, 0.3]])
# Each row (normal, offset) says that normal·x + offset ≤ 0 inside.
obstacle_faces, robot_faces = ConvexHull(obstacle).equations, ConvexHull(robot).equations


def distance(pose):
    """The unknowns are a point of the obstacle and a point of the robot, in the world's frame."""
    cos, sin = jnp.cos(pose[2]), jnp.sin(pose[2])
    normals = robot_faces[:, :2] @ jnp.array([[cos, sin], [-sin, cos]])
    G = jax.scipy.linalg.block_diag(obstacle_faces[:, :2], normals)
    h = jnp.concatenate([-obstacle_faces[:, 2], normals @ pose[:2] - robot_faces[:, 2]])
    solution = jl.solve_qp(2 * np.kron([[1, -1], [-1, 1]], np.eye(2)), jnp.zeros(4), G, h)
    return jnp.sqrt(solution.value), solution


def place(pose):
    cos, sin = np.cos(pose[2]), np.sin(pose[2])
    return robot @ [[cos, sin], [-sin, cos]] + pose[:2]


def by_geometry(pose):
    """The distance from the origin to the nearest edge of the Minkowski difference."""
    differences = (obstacle[:, None] - place(pose)).reshape(-1, 2)
    starts, ends = differences[ConvexHull(differences).simplices.T]
    edges = ends - starts
    along = np.clip(-np.sum(starts * edges, axis=1) / np.sum(edges**2, axis=1), 0, 1)
    return np.linalg.norm(starts + along[:, None] * edges, axis=1).min()


turns = np.linspace(0, 2 * np.pi, 12, endpoint=False)
poses = np.stack([3.4 * np.cos(turns), 2.6 * np.sin(turns), 2 * turns + 0.4], axis=1)
measure = jax.jit(jax.vmap(jax.value_and_grad(distance, has_aux=True)))
(distances, solutions), gradients = jax.device_get(measure(poses))

nudges = 1e-6 * np.eye(3)
slopes = [[(by_geometry(p + d) - by_geometry(p - d)) / 2e-6 for d in nudges] for p in poses]
error = np.abs(distances - [by_geometry(pose) for pose in poses]).max()
slope_error = np.abs(gradients - slopes).max()
print(f"Distances differ from plane geometry by {error:.0e}, and gradients by {slope_error:.0e}")
assert solutions.success.all() and error < 1e-6 and slope_error < 1e-4

figure, ax = plt.subplots(figsize=(7, 5.6), layout="constrained")
ax.fill(*obstacle.T, color="lightgray", label="obstacle")
robots = [ax.fill(*place(pose).T, color="C0", alpha=0.5)[0] for pose in poses]
robots[0].set_label("robot, in 12 poses")
ax.plot(*solutions.x.reshape(-1, 2, 2).T, "k.:")[0].set_label("nearest points")
ax.quiver(*poses.T[:2], *gradients.T[:2], color="C3", scale=14, width=0.005, label="gradient")
ax.set(title="Distance between polytopes", xlabel="x", ylabel="y", aspect="equal")
ax.set(xlim=(-4.5, 4.5), ylim=(-3.6, 3.6))
figure.legend(loc="outside lower center", ncols=4)
save(figure, "polytope_distance")
