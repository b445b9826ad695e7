import jax
import numpy as np
import pytest

from jaxopt_lite.linalg.dense.matrix import Dense
from jaxopt_lite.linalg.saddle import SaddlePoint
from jaxopt_lite.linalg.system import Kind


# Each size takes other kernels: plain, by products, LAPACK, and with some rows eliminated.
@pytest.mark.parametrize(("n", "m", "most_rows"), [(3, 4, 4), (12, 30, 14), (70, 120, 120)])
def test_each_factorisation_agrees_with_numpy(n, m, most_rows):
    rng = np.random.default_rng(n)
    root, R, d = rng.normal(size=(n, n)), rng.normal(size=(m, n)), 10 ** rng.uniform(-2, 2, m)
    H, rhs = root @ root.T, rng.normal(size=n + m)

    @jax.jit
    def solve(H, R, d, rhs):
        system, condensed = (SaddlePoint.of(Dense(H), Dense(R), d, k) for k in (most_rows, 0))
        pivoted = system.factorise(Kind.QUASIDEFINITE, system.equilibration(1.0))
        symmetric = condensed.factorise(Kind.DEFINITE), system.factorise(Kind.SYMMETRIC)
        solutions = [found.solve(rhs[:n], rhs[n:]) for found in (pivoted, symmetric[0])]
        solutions.append(symmetric[1].solve(rhs[:n], rhs[n:], refinements=1))
        return solutions, [found.inertia() for found in symmetric]

    expected = np.linalg.solve(np.block([[H, R.T], [R, -np.diag(d)]]), rhs)
    solutions, inertias = solve(H, R, d, rhs)
    for found in solutions:
        np.testing.assert_allclose(np.concatenate(found), expected, atol=1e-9)
    assert inertias == [(n, m)] * 2
