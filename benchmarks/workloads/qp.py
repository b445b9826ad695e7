"""Random dense, feasible, strictly convex QPs: the family of `qp4`, `qp10` and `qp40`."""

import functools

import jax
import numpy as np

import jaxopt_lite as jl
from benchmarks.workloads.base import (
    ByPrecision,
    Contender,
    Result,
    SelfTimed,
    Workload,
    remember_last,
)

ACCURACY = ByPrecision(1e-4, 1e-2)  # of ‖x − x*‖∞
REFERENCE_TOLERANCE = 1e-11
QPAX_STEPS = 16  # enough for the check; at its default, 30, one failing problem holds up the batch


def generate(n, inequalities, equalities, rng, batch):
    M = rng.normal(size=(batch, n, n))
    P, q = M @ M.mT / n + 0.1 * np.eye(n), 3 * rng.normal(size=(batch, n))
    G, A = rng.normal(size=(batch, inequalities, n)), rng.normal(size=(batch, equalities, n))
    feasible, slack = rng.normal(size=(batch, n)), rng.uniform(size=(batch, inequalities))
    return P, q, G, np.matvec(G, feasible) + slack, A, np.matvec(A, feasible)


def solve(tol, *problem):
    return Result.of(jl.solve_qp(*problem, tol=tol))


def solve_qpax(tol, P, q, G, h, A, b):
    import qpax

    return qpax.solve_qp(P, q, A, b, G, h, solver_tol=tol, max_iter=QPAX_STEPS)[0]


def solve_piqp(tol, *data):
    import piqp

    answers, seconds = [], 0.0
    for P, q, G, h, A, b in zip(*data, strict=True):
        solver = piqp.DenseSolver()
        settings = solver.settings
        settings.compute_timings = True
        settings.eps_abs = settings.eps_duality_gap_abs = tol
        settings.eps_rel = settings.eps_duality_gap_rel = tol / 10
        solver.setup(
            np.asfortranarray(P), q, np.asfortranarray(A), b, np.asfortranarray(G), None, h
        )
        solver.solve()
        answers.append(np.array(solver.result.x))
        seconds += solver.result.info.run_time
    return SelfTimed(np.array(answers), seconds)


@remember_last
def reference(*data):
    return solve_piqp(REFERENCE_TOLERANCE, *data).answer


def error(x, *data):
    return np.abs(x - reference(*data)).max(axis=-1)


def workload(batch, sizes, qpax_tol, piqp_tol):
    """`sizes` counts the variables, the inequalities and the equalities."""
    return Workload(
        batch=batch,
        generate=functools.partial(generate, *sizes),
        error=error,
        accuracy=ACCURACY,
        ours=Contender("jaxopt_lite", solve, ByPrecision(1e-6, 3e-4)),
        peers=(Contender("qpax", solve_qpax, qpax_tol),),
        native=Contender("PIQP, C++ time", solve_piqp, piqp_tol),
        # LAPACK's Cholesky of n × n, the smallest matrix to which a step can be reduced.
        unit=lambda P, *_: jax.lax.linalg.cholesky(P, symmetrize_input=False),
        units="steps",
    )
