"""The Lasso with one shared 100 × 500 matrix; each problem has its own b and weight."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from benchmarks.workloads.base import ByPrecision, Contender, Result, Workload, in_a_loop

ROWS, COLUMNS, NONZEROS, NOISE = 100, 500, 10, 0.1
ACCURACY = ByPrecision(1e-6, 1e-3)  # of the subgradient residual, relative to ‖Aᵀb‖∞


def generate(rng, batch):
    A = rng.normal(size=(ROWS, COLUMNS))
    truth = rng.normal(size=(batch, COLUMNS)) * (np.arange(COLUMNS) < NONZEROS)
    b = rng.permuted(truth, axis=1) @ A.T + NOISE * rng.normal(size=(batch, ROWS))
    weight = 10 ** rng.uniform(-1.5, -0.5, batch) * np.abs(b @ A).max(axis=1)
    return A, np.zeros((batch, COLUMNS)), b, weight


def misfit(x, A, b):
    return 0.5 * jnp.sum((A @ x - b) ** 2)


def error(x, A, x0, b, weight):
    gradient, weight = (x @ A.T - b) @ A, weight[:, None]
    residual = np.where(x == 0, np.abs(gradient) - weight, np.abs(gradient + weight * np.sign(x)))
    return residual.max(axis=1) / np.abs(b @ A).max(axis=1)


def solve(tol, A, x0, b, weight):
    tol = tol * jnp.abs(b @ A).max()
    return Result.of(
        jl.minimize(misfit, x0, args=(A, b), prox=jl.prox.l1(weight), method="fista", tol=tol)
    )


def jaxopt_proximal(**options):
    def solve_peer(tol, A, x0, b, weight):
        import jaxopt

        tol = tol * jnp.abs(b @ A).max()
        solver = jaxopt.ProximalGradient(
            misfit, jaxopt.prox.prox_lasso, tol=tol, maxiter=5000, **options
        )
        return solver.run(x0, weight, A, b).params

    return solve_peer


def solve_sklearn(tol, A, x0, b, weight):
    from sklearn.linear_model import Lasso

    return Lasso(weight / ROWS, fit_intercept=False, tol=tol, max_iter=10_000).fit(A, b).coef_


WORKLOAD = Workload(
    batch=128,
    generate=generate,
    shared=1,
    error=error,
    accuracy=ACCURACY,
    ours=Contender("jaxopt_lite", solve, ACCURACY),
    peers=(
        Contender("JAXopt FISTA", jaxopt_proximal(), ByPrecision(1e-7, 3e-4)),
        Contender("JAXopt ISTA", jaxopt_proximal(acceleration=False), ByPrecision(3e-7, 9e-4)),
        Contender(
            "JAXopt ISTA", jaxopt_proximal(acceleration=False), ByPrecision(3e-7, 9e-4), tile=1
        ),
    ),
    native=Contender("scikit-learn", in_a_loop(solve_sklearn, shared=1), ACCURACY),
    unit=lambda A, x, b, weight: jax.value_and_grad(misfit)(x, A, b),
)
