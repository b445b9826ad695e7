"""Smoothed total-variation denoising of one 512 × 512 image, by L-BFGS with memory 10."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jaxopt_lite as jl
from benchmarks.workloads import peers
from benchmarks.workloads.base import ByPrecision, Contender, Result, Workload, in_a_loop

SIDE, DISCS, NOISE = 512, 20, 0.1
WEIGHT, SMOOTHING, MEMORY = 0.1, 0.01, 10
ACCURACY = ByPrecision(1e-5, 1e-2)  # of ‖∇f‖∞


def generate(rng, batch):
    rows, columns = np.mgrid[:SIDE, :SIDE] / SIDE
    image = np.zeros((SIDE, SIDE))
    for row, column, size, shade in rng.uniform(size=(DISCS, 4)):
        image[np.hypot(rows - row, columns - column) < size / 4] = shade
    noisy = image + NOISE * rng.normal(size=(batch, SIDE, SIDE))
    return noisy, noisy


def differences(x):
    return x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]


def objective(x, noisy):
    down, right = differences(x)
    variation = jnp.sqrt(down**2 + right**2 + SMOOTHING**2)
    return 0.5 * jnp.sum((x - noisy) ** 2) + WEIGHT * jnp.sum(variation)


def value_and_gradient(x, noisy):
    down, right = differences(x)
    variation = np.sqrt(down**2 + right**2 + SMOOTHING**2)
    down, right, gradient = WEIGHT * down / variation, WEIGHT * right / variation, x - noisy
    value = 0.5 * np.sum(gradient**2) + WEIGHT * variation.sum()
    gradient[1:, :-1] += down
    gradient[:-1, 1:] += right
    gradient[:-1, :-1] -= down + right
    return value, gradient


def error(x, x0, noisy):
    return np.array(
        [np.abs(value_and_gradient(*pair)[1]).max() for pair in zip(x, noisy, strict=True)]
    )


def solve(tol, x0, noisy):
    method = jl.lbfgs(memory=MEMORY)
    return Result.of(jl.minimize(objective, x0, args=(noisy,), method=method, tol=tol))


def solve_scipy(tol, x0, noisy):
    def flat(x):
        value, gradient = value_and_gradient(x.reshape(noisy.shape), noisy)
        return value, gradient.ravel()

    options = {"gtol": tol, "ftol": 0.0, "maxcor": MEMORY}
    result = minimize(flat, x0.ravel(), jac=True, method="L-BFGS-B", options=options)
    return result.x.reshape(noisy.shape)


WORKLOAD = Workload(
    batch=1,
    generate=generate,
    error=error,
    accuracy=ACCURACY,
    ours=Contender("jaxopt_lite", solve, ACCURACY),
    peers=(
        Contender("Optax L-BFGS", peers.optax_lbfgs(objective, MEMORY), ACCURACY),
        Contender(
            "JAXopt L-BFGS",
            peers.jaxopt_solver(objective, "LBFGS", 200, history_size=MEMORY, **peers.BACKTRACKING),
            ByPrecision(1e-4, 3e-1),
        ),
    ),
    native=Contender("SciPy L-BFGS-B", in_a_loop(solve_scipy), ACCURACY),
    unit=jax.value_and_grad(objective),
)
