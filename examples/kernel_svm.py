"""A kernel support-vector machine, from its dual quadratic program."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _pictures import save
from sklearn.datasets import make_moons
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC

import jaxopt_lite as jl

jax.config.update("jax_enable_x64", True)

X, labels = make_moons(200, noise=0.2, random_state=0)
y = 2.0 * labels - 1
C, GAMMA = 5.0, 2.0

# Minimise ½ Σ aᵢaⱼyᵢyⱼK(xᵢ, xⱼ) − Σ aᵢ, with Σ aᵢyᵢ = 0 and 0 ≤ a ≤ C.
P = np.outer(y, y) * rbf_kernel(X, gamma=GAMMA)
solution = jl.solve_qp(P, -np.ones(len(y)), A=y, b=0.0, lb=0.0, ub=C)
a = np.asarray(solution.x)
bias = solution.multipliers.eq.item()  # The equality's multiplier is the intercept.

grid = np.stack(np.meshgrid(np.linspace(-1.7, 2.7, 120), np.linspace(-1.2, 1.7, 80)))
points = grid.reshape(2, -1).T
decision = rbf_kernel(points, X, gamma=GAMMA) @ (a * y) + bias

reference = SVC(C=C, gamma=GAMMA, tol=1e-8).fit(X, y)
difference = np.abs(decision - reference.decision_function(points)).max()
support = a > 1e-4 * C
print(f"{support.sum()} support vectors, in {solution.steps} steps")
print(f"The decision function differs from scikit-learn's by at most {difference:.0e}")
assert solution.success and difference < 1e-3

figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.contour(*grid, decision.reshape(80, 120), [-1, 0, 1], colors="k", linestyles=[":", "-", ":"])
for sign in (-1, 1):
    ax.scatter(*X[y == sign].T, s=16, label=f"class {sign:+}")
ax.scatter(*X[support].T, s=80, facecolors="none", edgecolors="k", label="support vectors")
ax.set(title="Decision boundary and margins", xlabel="feature 1", ylabel="feature 2")
ax.legend()
save(figure, "kernel_svm")
