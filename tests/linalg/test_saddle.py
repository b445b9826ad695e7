import jax
import numpy as np
import pytest

from jaxopt_lite.linalg import saddle


# Each size takes other kernels: plain, by products, LAPACK, and with some rows eliminated.
@pytest.mark.parametrize(("n", "m", "most_rows"), [(3, 4, 4), (12, 30, 14), (70, 120, 120)])
def test_both_solvers_agree_with_numpy(n, m, most_rows):
    rng = np.random.default_rng(n)
    root, R, d = rng.normal(size=(n, n)), rng.normal(size=(m, n)), 10 ** rng.uniform(-2, 2, m)
    H, rhs = root @ root.T, rng.normal(size=n + m)

    @jax.jit
    def solve(H, R, d, rhs):
        solvers = saddle.condensed(H, R, d), saddle.pivoted(H, R, d, 1.0, most_rows)
        return [solver(rhs[:n], rhs[n:]) for solver in solvers]

    expected = np.linalg.solve(np.block([[H, R.T], [R, -np.diag(d)]]), rhs)
    for found in solve(H, R, d, rhs):
        np.testing.assert_allclose(np.concatenate(found), expected, atol=1e-9)
