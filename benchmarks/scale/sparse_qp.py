"""A large sparse QP by ADMM: python -m benchmarks.scale.sparse_qp [banded|random] [variables]."""

import resource
import sys
import time

import jax
import numpy as np
from scipy import sparse

import jaxopt_lite as jl


def banded(n):
    """Smooth a noisy signal, with a limit on its rise, a box, and every thousandth value pinned."""
    rng = np.random.default_rng(0)
    signal = 1.2 * np.sin(np.arange(n) / 50)
    D = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)).tocsr()
    A = sparse.eye_array(n).tocsr()[::1000]
    P, q = sparse.eye_array(n) + 2 * D.T @ D, -signal - 0.1 * rng.normal(size=n)
    return P, q, D, np.full(n - 1, 0.05), A, A @ np.clip(signal, -0.9, 0.9)


def random(n):
    """P = MᵀM + I, n/2 inequalities, n/10 equalities and a box, with four entries in a row."""
    rng = np.random.default_rng(0)

    def matrix(rows):
        places = np.repeat(np.arange(rows), 4), rng.integers(n, size=4 * rows)
        return sparse.csr_array((rng.normal(size=4 * rows), places), shape=(rows, n))

    M, G, A, inside = matrix(n // 2), matrix(n // 2), matrix(n // 10), rng.uniform(-1, 1, n)
    P = M.T @ M + sparse.eye_array(n)
    return P, rng.normal(size=n), G, G @ inside + rng.random(n // 2), A, A @ inside


def residuals(P, q, G, h, A, b, x, multipliers):
    """The largest absolute error in each KKT condition, by SciPy."""
    eq, *signed = map(np.asarray, multipliers[:4])
    ineq, lower, upper = signed
    slack, dual = np.concatenate([h - G @ x, x + 1, 1 - x]), np.concatenate(signed)
    return {
        "feasibility": max(-slack.min(), abs(A @ x - b).max()),
        "stationarity": abs(P @ x + q + G.T @ ineq + A.T @ eq - lower + upper).max(),
        "complementarity": max(abs(slack * dual).max(), -dual.min()),
    }


def main(kind="banded", n=100_000):
    jax.config.update("jax_enable_x64", True)
    data = {"banded": banded, "random": random}[kind](int(n))
    wall, cpu = time.perf_counter(), time.process_time()
    solution = jax.block_until_ready(jl.solve_qp(*data, lb=-1.0, ub=1.0))
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(f"{n} variables: {jl.Status(int(solution.status)).name} in {solution.steps} steps")
    print(f"{wall:.1f} s with compilation ({cpu:.1f} s of CPU), peak memory {peak / 1e9:.2f} GB")
    errors = residuals(*data, np.asarray(solution.x), solution.multipliers)
    print(", ".join(f"{name} {error:.1e}" for name, error in errors.items()))
    return 0 if solution.success and max(errors.values()) < 1e-6 else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
