"""Native sparse solvers at their defaults. Each returns (x, found infeasible, seconds)."""

import time

import numpy as np
from scipy import sparse


def suitable(program):
    peers = {"piqp": solve_piqp, "clarabel": solve_clarabel}
    return {"highs": solve_highs, **peers} if program.P is None else peers


def _upper_hessian(program):
    n = program.q.size
    return sparse.csc_matrix((n, n) if program.P is None else np.triu(program.P))


def solve_piqp(program):
    import piqp

    G, h, A, b = program.constraints()
    P, G, A = _upper_hessian(program), sparse.csc_matrix(G), sparse.csc_matrix(A)
    solver = piqp.SparseSolver()
    start = time.perf_counter()
    solver.setup(P, program.q, A, b, G, None, h, program.lb, program.ub)
    status = solver.solve()
    seconds = time.perf_counter() - start
    return np.array(solver.result.x), status == piqp.PIQP_PRIMAL_INFEASIBLE, seconds


def solve_clarabel(program):
    import clarabel

    G, h, A, b = program.constraints()
    identity = np.eye(program.q.size)
    limits = np.concatenate([b, h, -program.lb, program.ub])
    finite = np.isfinite(limits)
    rows = sparse.csc_matrix(np.vstack([A, G, -identity, identity])[finite])
    cones = [clarabel.ZeroConeT(b.size), clarabel.NonnegativeConeT(int(finite.sum()) - b.size)]
    P, settings = _upper_hessian(program), clarabel.DefaultSettings()
    settings.verbose = False
    start = time.perf_counter()
    result = clarabel.DefaultSolver(P, program.q, rows, limits[finite], cones, settings).solve()
    seconds = time.perf_counter() - start
    return np.array(result.x), result.status == clarabel.SolverStatus.PrimalInfeasible, seconds


def solve_highs(program):
    import highspy

    rows, n = sparse.csr_matrix(program.rows), program.q.size
    highs = highspy.Highs()
    highs.silent()
    start = time.perf_counter()
    highs.addVars(n, program.lb, program.ub)
    highs.changeColsCost(n, np.arange(n), program.q)
    entries = (rows.nnz, rows.indptr, rows.indices, rows.data)
    highs.addRows(rows.shape[0], program.row_lower, program.row_upper, *entries)
    highs.run()
    seconds = time.perf_counter() - start
    infeasible = highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
    return np.array(highs.getSolution().col_value), infeasible, seconds
