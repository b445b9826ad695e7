"""Held out: Poisson regression with 12 coefficients in [0, 1] and one shared design."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from benchmarks.workloads.base import ByPrecision, Contender, Result, Workload

SAMPLES, FEATURES, LOWER, UPPER = 200, 12, 0.0, 1.0
ACCURACY = ByPrecision(1e-6, 1e-2)  # of ‖w − clip(w − ∇f)‖∞


def generate(rng, batch):
    X = 0.3 * (rng.normal(size=(SAMPLES, FEATURES)) + 0.5 * rng.normal(size=(SAMPLES, 1)))
    truth = rng.normal(0.3, 0.5, (batch, FEATURES))
    return X, np.full((batch, FEATURES), 0.1), rng.poisson(np.exp(truth @ X.T)).astype(float)


def objective(w, X, counts):
    log_rate = X @ w
    return jnp.mean(jnp.exp(log_rate) - counts * log_rate)


def error(w, X, w0, counts):
    gradient = (np.exp(w @ X.T) - counts) @ X / SAMPLES
    return np.abs(w - np.clip(w - gradient, LOWER, UPPER)).max(axis=-1)


def solve(tol, X, w0, counts):
    return Result.of(jl.minimize(objective, w0, args=(X, counts), bounds=(LOWER, UPPER), tol=tol))


def solve_lbfgsb(tol, X, w0, counts):
    import jaxopt

    bounds = (jnp.full_like(w0, LOWER), jnp.full_like(w0, UPPER))
    return jaxopt.LBFGSB(objective, tol=tol, maxiter=200).run(w0, bounds, X, counts).params


def solve_projected(tol, X, w0, counts):
    import jaxopt

    box = jaxopt.projection.projection_box
    solver = jaxopt.ProjectedGradient(objective, box, tol=tol, maxiter=1000, acceleration=False)
    return solver.run(w0, (LOWER, UPPER), X, counts).params


WORKLOAD = Workload(
    batch=512,
    generate=generate,
    shared=1,
    error=error,
    accuracy=ACCURACY,
    ours=Contender("jaxopt_lite", solve, ACCURACY),
    peers=(
        Contender("JAXopt L-BFGS-B", solve_lbfgsb, ACCURACY),
        Contender("JAXopt projected gradient", solve_projected, ByPrecision(3e-7, 8e-3)),
    ),
    unit=lambda X, w, counts: jax.value_and_grad(objective)(w, X, counts),
)
