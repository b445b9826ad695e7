"""Four methods' paths down Rosenbrock's valley, and a fifth that must end within a disc."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _pictures import save

import jaxopt_lite as jl

jax.config.update("jax_enable_x64", True)

START, LIMITS = np.array([-1.2, 1.0]), ((-1.6, 1.6), (-1.1, 1.9))


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


runs = {}
for method in ("gradient_descent", "nelder_mead", "bfgs", "newton"):
    run = jl.minimize(rosenbrock, START, method=method, tol=1e-6, max_steps=30_000, trace=True)
    print(f"{method}: {run.steps} steps and {run.evaluations} evaluations")
    assert run.success and np.allclose(run.x, 1, atol=1e-4)
    runs[method] = run

in_disc = jl.Problem(rosenbrock, ineq=lambda x: jnp.sum(x**2) - 1)
confined = jax.device_get(jl.solve(in_disc, START, trace=True))
angles = np.linspace(0, 2 * np.pi, 500_000)
rim = np.stack([np.cos(angles), np.sin(angles)])
best = rim[:, rosenbrock(rim).argmin()]
print(
    f"In the disc the minimum is {confined.x.round(4)}; a search of its rim finds {best.round(4)}"
)
assert confined.success and np.allclose(confined.x, best, atol=1e-4)

figure, axes = plt.subplots(2, 3, figsize=(11, 7), layout="constrained")
*panels, disc, progress = axes.flat
for index, (method, ax) in enumerate(zip(runs, panels, strict=True)):
    ax.set_prop_cycle(color=[plt.cm.tab10(index)])
    jl.plot.iterates(rosenbrock, runs[method], limits=LIMITS, ax=ax)
    ax.set_title(f"{method}: {runs[method].steps} steps")
disc.set_prop_cycle(color=[plt.cm.tab10(4)])
jl.plot.iterates(in_disc, confined, limits=LIMITS, ax=disc)
disc.set_title(f"interior_point, in a disc: {confined.steps} steps")
jl.plot.convergence(runs, optimal_value=0, ax=progress)
progress.set(title="Progress", xscale="log", ylim=(1e-12, 1e8))
progress.legend(ncols=2, fontsize="small")
save(figure, "rosenbrock")
