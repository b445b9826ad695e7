import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl


def with_eigenvalues(values):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(len(values),) * 2))[0]
    return Q * values @ Q.T


def test_steps_and_statuses(dtype):
    three, b = with_eigenvalues(np.repeat([1.0, 2, 5], 10)), np.cos(np.arange(30))
    cases = [
        (three, b),
        (1e8 * three, 1e-20 * b),
        (three, 0 * b),
        (with_eigenvalues(np.geomspace(1, 1e4 if dtype == "float32" else 1e10, 30)), b),
        (with_eigenvalues(np.linspace(-1, 2, 30)), b),
        (three + 0.1 * np.eye(30, k=1), b),
        (with_eigenvalues(np.arange(30.0)), b),  # There is no solution.
    ]
    A, b = (np.array(part, dtype) for part in zip(*cases, strict=True))
    solution = jax.tree.map(np.asarray, jax.jit(jax.vmap(jl.solve_linear))(A, b))
    assert solution.success.tolist() == [True] * 4 + [False] * 3
    assert solution.steps[:3].tolist() == [3, 3, 0]  # one for each distinct eigenvalue
    assert (solution.status[4:6] == jl.Status.INVALID).all() and np.isfinite(solution.x).all()
    exact = np.linalg.solve(A[:4].astype(float), b[:4, :, None].astype(float))[..., 0]
    error = np.abs(solution.x[:4] - exact).max(axis=1)
    assert (error <= [1e-5, 1e-5, 0, 1e-3] * np.abs(exact).max(axis=1)).all()


def test_unreachable_tolerance_stalls_at_the_solution():
    A, b = with_eigenvalues(np.arange(1.0, 21)), np.ones(20)
    solution = jl.solve_linear(A, b, tol=1e-30)
    assert solution.status == jl.Status.STALLED and solution.steps < 150
    np.testing.assert_allclose(solution.x, np.linalg.solve(A, b), atol=1e-14)


def test_exact_preconditioner_on_a_pytree_with_a_matrix_free_derivative():
    def total(d):
        method = jl.conjugate_gradient(preconditioner=lambda v: {"u": v["u"] / weights})
        solution = jl.solve_linear(lambda x: {"u": d * x["u"]}, {"u": jnp.ones(300)}, method=method)
        return jnp.sum(solution.x["u"]), solution.steps

    weights = np.linspace(1, 50, 300)
    slope, steps = jax.jit(jax.grad(total, has_aux=True))(weights)
    assert steps == 1
    np.testing.assert_allclose(slope, -1 / weights**2, rtol=1e-9)


def test_hermitian_and_nonsymmetric_matrices():
    b = np.array([[1.0, 2], [3, 4]])
    for A, symmetric in (np.array([[2, 1j], [-1j, 3]]), True), (np.array([[0, 1], [-2, 1]]), False):
        solution = jl.solve_linear(A, b, symmetric=symmetric)
        assert solution.success
        np.testing.assert_allclose(solution.x, np.linalg.solve(A, b), atol=1e-8)
