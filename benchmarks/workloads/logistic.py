"""Ridge logistic regression; each problem has its own 100 × 20 data with uneven columns."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxopt_lite as jl
from benchmarks.workloads import peers
from benchmarks.workloads.base import ByPrecision, Contender, Result, Workload, in_a_loop

SAMPLES, FEATURES, PENALTY = 100, 20, 1e-3
ACCURACY = ByPrecision(1e-6, 1e-3)  # of ‖∇f‖∞


def generate(rng, batch):
    X = rng.normal(size=(batch, SAMPLES, FEATURES))
    X *= np.exp(rng.normal(size=(batch, 1, FEATURES)) / 2)
    truth = rng.normal(size=(batch, FEATURES))
    y = np.sign(np.matvec(X, truth) + rng.logistic(size=(batch, SAMPLES)))
    return np.zeros((batch, FEATURES)), X, y, np.full(batch, PENALTY)


def objective(w, X, y, penalty):
    return jnp.mean(jax.nn.softplus(-y * (X @ w))) + penalty * w @ w


def gradient(w, X, y, penalty):
    return np.vecmat(-y * expit(-y * np.matvec(X, w)), X) / SAMPLES + 2 * penalty[:, None] * w


def error(w, w0, *problem):
    return np.abs(gradient(w, *problem)).max(axis=-1)


def solve(tol, w0, *problem):
    return Result.of(jl.minimize(objective, w0, args=problem, tol=tol))


def solve_sklearn(tol, w0, X, y, penalty):
    from sklearn.linear_model import LogisticRegression

    strength = 1 / (2 * penalty * SAMPLES)
    model = LogisticRegression(C=strength, fit_intercept=False, tol=tol, solver="newton-cholesky")
    return model.fit(X, y).coef_[0]


WORKLOAD = Workload(
    batch=1024,
    generate=generate,
    error=error,
    accuracy=ACCURACY,
    ours=Contender("jaxopt_lite", solve, ACCURACY),
    peers=(
        Contender(
            "Optimistix BFGS",
            peers.optimistix_minimize(objective, "BFGS"),
            ByPrecision(1.5e-6, 1.5e-3),
        ),
        Contender(
            "Optimistix L-BFGS",
            peers.optimistix_minimize(objective, "LBFGS"),
            ByPrecision(2e-6, 2e-3),
            tile=1,
        ),
        Contender(
            "JAXopt L-BFGS",
            peers.jaxopt_solver(objective, "LBFGS", **peers.BACKTRACKING),
            ByPrecision(1.2e-6, 1.2e-3),
            tile=1,
        ),
        Contender("Optax L-BFGS", peers.optax_lbfgs(objective), ACCURACY, tile=1),
    ),
    native=Contender("scikit-learn", in_a_loop(solve_sklearn), ACCURACY),
    unit=jax.value_and_grad(objective),
)
