"""The chained Rosenbrock function in 10 variables, each problem with its own coefficient."""

import jax
import numpy as np

import jaxopt_lite as jl
from benchmarks.workloads import peers
from benchmarks.workloads.base import ByPrecision, Contender, Result, Workload, in_a_loop

SIZE = 10
ACCURACY = ByPrecision(1e-6, 1e-2)  # of ‖∇f‖∞


def generate(rng, batch):
    return rng.uniform(-1, 1, (batch, SIZE)), 10 ** rng.uniform(0, 2, batch)


def objective(x, coefficient):
    return (coefficient * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def gradient(x, coefficient):
    pull = 2 * coefficient[..., None] * (x[..., 1:] - x[..., :-1] ** 2)
    result = np.zeros_like(x)
    result[..., :-1] = -2 * x[..., :-1] * pull - 2 * (1 - x[..., :-1])
    result[..., 1:] += pull
    return result


def error(x, x0, coefficient):
    return np.abs(gradient(x, coefficient)).max(axis=-1)


def solve(tol, x0, coefficient):
    return Result.of(jl.minimize(objective, x0, args=(coefficient,), tol=tol))


def solve_scipy(tol, x0, coefficient):
    from scipy.optimize import minimize

    options = {"gtol": tol, "ftol": 0.0}
    return minimize(objective, x0, (coefficient,), "L-BFGS-B", gradient, options=options).x


WORKLOAD = Workload(
    batch=1024,
    generate=generate,
    error=error,
    accuracy=ACCURACY,
    ours=Contender("jaxopt_lite", solve, ACCURACY),
    peers=(
        Contender(
            "Optimistix BFGS", peers.optimistix_minimize(objective, "BFGS"), ByPrecision(1e-8, 1e-4)
        ),
        Contender(
            "Optimistix L-BFGS",
            peers.optimistix_minimize(objective, "LBFGS"),
            ByPrecision(3e-9, 3e-5),
            tile=1,
        ),
        Contender(
            "JAXopt L-BFGS",
            peers.jaxopt_solver(objective, "LBFGS", history_size=5, **peers.BACKTRACKING),
            ACCURACY,
            tile=1,
        ),
        Contender("Optax L-BFGS", peers.optax_lbfgs(objective), ACCURACY, tile=1),
    ),
    native=Contender("SciPy L-BFGS-B", in_a_loop(solve_scipy), ACCURACY),
    unit=jax.value_and_grad(objective),
)
