import jax
import numpy as np
import pytest

from jaxopt_lite.linalg import dense, krylov

RNG = np.random.default_rng(0)
SQUARE = RNG.normal(size=(40, 40))
MATRICES = {
    "positive": SQUARE @ SQUARE.T + np.eye(40),
    "indefinite": SQUARE + SQUARE.T,
    "nonsymmetric": SQUARE / 10 + np.eye(40),
    "rotation": np.roll(np.eye(40), 1, axis=0),  # Restarted GMRES stagnates on it.
    "singular": SQUARE[:, :5] @ SQUARE[:, :5].T,
    "zero": np.zeros((40, 40)),
}


@jax.jit(static_argnums=2)
def matrix_free(A, b, symmetric):
    return krylov.solve_operator(lambda v: A @ v, lambda v: A.T @ v, b, symmetric)


@pytest.mark.parametrize("name", MATRICES)
def test_matrix_free_solutions_match_the_pseudoinverse(name):
    A, b = MATRICES[name], np.eye(40)[0]
    found = matrix_free(A, b, np.array_equal(A, A.T))
    np.testing.assert_allclose(found, np.linalg.pinv(A, 1e-12) @ b, atol=1e-7)


@pytest.mark.parametrize("name", MATRICES)
def test_dense_solutions_solve_consistent_systems_at_any_scale(name):
    scales = 10.0 ** np.linspace(-8, 8, 40)
    A, x = MATRICES[name], np.linspace(-1, 1, 40)
    found = jax.jit(dense.solve_square)(scales[:, None] * A, scales * (A @ x))
    np.testing.assert_allclose(A @ found, A @ x, atol=1e-9)
    assert np.abs(found).max() < 10


@pytest.mark.parametrize("name", MATRICES)
def test_an_inverse_is_trusted_only_if_it_exists(name):
    A, scales = MATRICES[name], 10.0 ** np.linspace(-8, 8, 40)
    inverse, singular = jax.jit(dense.invert)(scales[:, None] * A)
    assert singular == (np.linalg.matrix_rank(A) < 40)
    if not singular:
        np.testing.assert_allclose(inverse * scales, np.linalg.inv(A), atol=1e-9)
