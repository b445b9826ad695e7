import jax
import numpy as np
import pytest

from jaxopt_lite.linalg.dense.matrix import Dense
from jaxopt_lite.linalg.system import Kind


def saddle_matrices(rng, n, m):
    """Indefinite; with zeros on most of the diagonal; badly scaled; with a dependent row."""
    square, jacobian = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    basic = np.arange(n) < m
    dependent = np.vstack([jacobian[:-1], 0.3 * jacobian[0]])
    for hessian, rows in [
        (square + square.T, jacobian),
        (np.diag(1.0 * ~basic), jacobian),
        (np.diag(np.where(basic, 1e-3, 1e3)), jacobian),
        (square @ square.T / n + np.eye(n), dependent),
    ]:
        yield np.block([[hessian, rows.T], [rows, np.zeros((m, m))]])


@pytest.mark.parametrize(("n", "m"), [(4, 2), (40, 21)], ids=["one panel", "two panels"])
def test_solves_and_finds_the_inertia(n, m, dtype):
    rng = np.random.default_rng(0)
    matrices = np.array(list(saddle_matrices(rng, n, m)))
    rhs = matrices @ rng.normal(size=n + m)

    def solve(matrix, rhs):
        factorisation = Dense(matrix).factorise(Kind.SYMMETRIC)
        positive, negative = factorisation.inertia()
        return factorisation.solve(rhs, refinements=1), positive, n + m - positive - negative

    x, positive, zero = jax.jit(jax.vmap(solve))(matrices.astype(dtype), rhs.astype(dtype))
    error = np.abs(np.einsum("bij,bj->bi", matrices, x) - rhs).max(axis=1)
    size = np.einsum("bij,bj->bi", np.abs(matrices), np.abs(x)).max(axis=1)
    assert (error <= 10 * np.finfo(dtype).eps * size).all()
    np.testing.assert_array_equal(positive, (np.linalg.eigvalsh(matrices) > 1e-10).sum(axis=1))
    np.testing.assert_array_equal(zero, [0, 0, 0, 1])
