import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxopt_lite as jl
from tests.methods.convex import small_programs as programs

thorough = pytest.mark.thorough


def as_function(matrix):
    matrix = BCOO.from_scipy_sparse(matrix)
    return lambda x: matrix @ x


@pytest.mark.parametrize(
    "form",
    [
        sparse.csr_array,
        *(pytest.param(f, marks=thorough) for f in (BCOO.from_scipy_sparse, as_function)),
    ],
)
def test_admm_solves_a_planted_sparse_program_without_a_dense_matrix(form):
    rng, n, m = np.random.default_rng(0), 301, 150
    D = sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)
    P, G = D.T @ D + sparse.eye_array(n), D.tocsr()[::2]
    A = sparse.csr_array(np.ones((1, n)))
    x, active = rng.normal(size=n), rng.random(m) < 0.5
    dual = active * rng.random(m)
    q, h = -(P @ x + G.T @ dual + 0.5), G @ x + ~active * rng.random(m)

    traced = jax.jit(lambda q: jl.solve_qp(form(P), q, form(G), h, form(A), A @ x)).trace(q)
    assert f"{n},{n}]" not in str(traced.jaxpr)
    assert f"{m},{n}]" not in str(traced.jaxpr)
    solution = traced.lower().compile()(q)
    assert solution.success
    np.testing.assert_allclose(solution.x, x, atol=1e-6)
    np.testing.assert_allclose(solution.multipliers.ineq, dual, atol=1e-6)


@thorough
def test_polishing_reaches_rounding():
    data = programs.random_program(np.random.default_rng(0))
    assert programs.solve(data, "admm").optimality < 1e-12


@thorough
def test_an_adaptive_penalty_recovers_from_a_poor_one():
    data = programs.random_program(np.random.default_rng(0))
    fixed, adaptive = (
        programs.solve(data, jl.admm(penalty=1e-4, adaptive=adaptive, polish=False), max_steps=50)
        for adaptive in (False, True)
    )
    assert adaptive.success
    assert fixed.status == jl.Status.MAX_STEPS


@pytest.mark.parametrize("method", ["augmented_lagrangian", pytest.param("admm", marks=thorough)])
def test_curved_cones(method):
    """Minimise t + u with tI − S ⪰ 0, ‖v‖ ≤ u and t ≤ cap: the top eigenvalue of S, plus ‖v‖."""
    rng, psd = np.random.default_rng(0), jl.cones.psd(3)
    cones = [psd, jl.cones.second_order(3), jl.cones.nonnegative(1)]
    A = np.zeros((10, 2))
    A[:6, 0], A[6, 1], A[9, 0] = -psd.pack(np.eye(3)), -1, 1
    solve = jax.jit(lambda q, b: jl.solve_conic(None, q, A, b, cones, method=method))
    for _ in range(5):
        S, v = rng.normal(size=(3, 3)), rng.normal(size=2)
        values, vectors = np.linalg.eigh((S + S.T) / 2)
        b = np.r_[-psd.pack(S), 0, v, 9]
        solution = solve(np.ones(2), b)
        assert solution.success
        np.testing.assert_allclose(solution.x, [values[-1], np.linalg.norm(v)], atol=1e-6)
        projector = np.outer(vectors[:, -1], vectors[:, -1])
        np.testing.assert_allclose(psd.unpack(solution.multipliers.cone[:6]), projector, atol=1e-5)

        assert solve(np.array([1.0, -1]), b).status == jl.Status.UNBOUNDED
        b[-1] = values[-1] - 0.1
        solution = solve(np.ones(2), b)
        assert solution.status == jl.Status.INFEASIBLE
        proof = np.asarray(solution.certificate.multipliers.cone)
        np.testing.assert_allclose([*proof @ A, proof @ b], [0, 0, -1], atol=1e-6)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (jl.admm(penalty=0.0), "penalty is 0.0"),
        (jl.admm(relaxation=2.0), "between 0 and 2"),
        (jl.augmented_lagrangian(growth=0.5), "at least 1"),
    ],
)
def test_wrong_options_are_explained(method, message):
    with pytest.raises(ValueError, match=message):
        programs.solve(programs.padded([1], [[1]]), method)
