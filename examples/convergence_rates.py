"""Gradient descent, Nesterov's method and conjugate gradients against their theorems' bounds."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _pictures import save

import jaxopt_lite as jl

jax.config.update("jax_enable_x64", True)

SIZE, STEPS, MU = 500, 150, 0.01  # The curvatures lie in (0, 1], or in [MU, 1].
start = np.full(SIZE, SIZE**-0.5)  # at distance 1 from the minimum, which is zero
k = np.arange(1, STEPS + 1)


def quadratic(x, curvatures):
    return jnp.sum(curvatures * x**2) / 2


def errors(method, curvatures):
    options = {"method": method, "tol": 0.0, "max_steps": STEPS, "trace": True}
    if method == "conjugate_gradient":  # It starts at zero, so move the minimum instead.
        iterates = jl.solve_linear(np.diag(curvatures), curvatures * start, **options).trace.x
        return (np.asarray(iterates)[1:] - start) ** 2 @ curvatures / 2
    return np.asarray(jl.minimize(quadratic, start, (curvatures,), **options).trace.value)[1:]


descent, textbook = jl.gradient_descent(step_size=1.0), {"step_size": 1.0, "restart": False}
convex = {
    "gradient descent": (descent, 1 / (2 * k)),
    "Nesterov": (jl.nesterov(**textbook), 2 / (k + 1) ** 2),
    "conjugate gradients": ("conjugate_gradient", 1 / (2 * (2 * k + 1) ** 2)),
}
root = np.sqrt(MU)
strongly_convex = {
    "gradient descent": (descent, (1 - MU) ** (2 * k) / 2),
    "Nesterov": (jl.nesterov(**textbook, strong_convexity=MU), (1 - root) ** (k - 1) / 2),
    "conjugate gradients": ("conjugate_gradient", 2 * ((1 - root) / (1 + root)) ** (2 * k)),
}

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for ax, title, curvatures, methods in (
    (left, "Convex", np.linspace(1 / SIZE, 1, SIZE) ** 2, convex),
    (right, "Strongly convex", np.linspace(MU, 1, SIZE), strongly_convex),
):
    for name, (method, bound) in methods.items():
        error = errors(method, curvatures)
        print(f"{title}, {name}: at most {np.max(error / bound):.0%} of its bound")
        assert (error <= bound).all()
        (line,) = ax.semilogy(k, error, label=name)
        ax.plot(k, bound, "--", color=line.get_color())
    ax.plot([], [], "k--", label="bounds")
    ax.set(title=title, xlabel="step", ylabel="value − optimal value")
left.legend()
left.set_xscale("log")
right.set_ylim(1e-16, 1)
save(figure, "convergence_rates")
