"""`logistic`, with the derivative of ‖w*‖² in each problem's penalty weight."""

import jax
import numpy as np
from scipy.special import expit

from benchmarks.workloads import logistic, peers
from benchmarks.workloads.base import ByPrecision, Contender, Workload, remember_last

ACCURACY = ByPrecision(1e-4, 1e-2)  # relative
NEWTON_STEPS = 15


@remember_last
def reference(w, X, y, penalty):
    """Newton's method, then dw/dλ = −2H⁻¹w."""
    for _ in range(NEWTON_STEPS):
        p = expit(np.matvec(X, w))
        hessian = (X.mT * (p * (1 - p))[:, None]) @ X / logistic.SAMPLES
        hessian += 2 * penalty[:, None, None] * np.eye(logistic.FEATURES)
        gradient = logistic.gradient(w, X, y, penalty)
        w = w - np.linalg.solve(hessian, gradient[..., None])[..., 0]
    if np.abs(gradient).max() > 1e-10:
        raise RuntimeError("The reference solution has not converged.")
    return -4 * np.vecdot(w, np.linalg.solve(hessian, w[..., None])[..., 0])


def error(derivative, *data):
    return np.abs(derivative / reference(*data) - 1)


def solve(tol, w0, X, y, penalty):
    def outer(penalty):
        result = logistic.solve(tol, w0, X, y, penalty)
        return result.answer @ result.answer, result

    derivative, result = jax.grad(outer, has_aux=True)(penalty)
    return result._replace(answer=derivative)


def differentiated(inner):
    def solve_peer(tol, w0, X, y, penalty):
        return jax.grad(lambda penalty: (inner(tol, w0, X, y, penalty) ** 2).sum())(penalty)

    return solve_peer


def cholesky_solve(matvec, b):
    return jax.scipy.linalg.solve(jax.jacfwd(matvec)(b), b, assume_a="pos")


JAXOPT_LBFGS = peers.jaxopt_solver(
    logistic.objective, "LBFGS", implicit_diff_solve=cholesky_solve, **peers.BACKTRACKING
)
WORKLOAD = Workload(
    batch=1024,
    generate=logistic.generate,
    error=error,
    accuracy=ACCURACY,
    ours=Contender("jaxopt_lite", solve, ByPrecision(1e-6, 1e-4)),
    peers=(
        Contender(
            "Optimistix BFGS",
            differentiated(peers.optimistix_minimize(logistic.objective, "BFGS")),
            ByPrecision(1e-5, 1e-3),
        ),
        Contender(
            "Optimistix L-BFGS",
            differentiated(peers.optimistix_minimize(logistic.objective, "LBFGS")),
            ByPrecision(3e-6, 1e-3),
        ),
        Contender("JAXopt L-BFGS", differentiated(JAXOPT_LBFGS), ByPrecision(1e-6, 3e-4), tile=1),
    ),
    unit=logistic.WORKLOAD.unit,
)
