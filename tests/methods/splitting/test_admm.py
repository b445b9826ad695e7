import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl

rng = np.random.default_rng(0)
A, B, c = rng.normal(size=(4, 3)), rng.normal(size=(4, 2)), rng.normal(size=4)


def half_square(x, centre=0.0):
    return jnp.sum((x - centre) ** 2) / 2


def test_the_steps_are_those_of_relaxed_scaled_admm():
    method = jl.admm(penalty=2.0, adaptive=False, relaxation=1.5)
    solution = jl.solve_split(
        half_square, jl.prox.l1(0.3), np.zeros(3), A=A, c=c, method=method, max_steps=4
    )
    z, u = -c, np.zeros(4)
    for _ in range(4):
        x = np.linalg.solve(np.eye(3) + 2 * A.T @ A, 2 * A.T @ (c + z - u))
        target = 1.5 * A @ x - 0.5 * (c + z) - c + u
        z = np.sign(target) * np.maximum(np.abs(target) - 0.15, 0)
        u = target - z
    np.testing.assert_allclose(solution.x, x, atol=1e-12)
    np.testing.assert_allclose(solution.z, z, atol=1e-12)
    np.testing.assert_allclose(solution.multipliers.eq, 2 * u, atol=1e-12)
    np.testing.assert_allclose(solution.primal_residual, np.abs(A @ x - z - c).max())
    assert solution.dual_residual >= np.abs(x + 2 * A.T @ u).max() - 1e-12
    assert solution.status == jl.Status.MAX_STEPS


def test_two_matrices_with_the_derivatives_of_every_result():
    def found(t):
        solution = jl.solve_split(
            half_square, jl.prox.squared_l2(t), np.zeros(3), A=t * A, B=B, c=t**2 * c, tol=1e-11
        )
        return solution.x, solution.z, solution.multipliers.eq, solution.value

    def exact(t):
        multiplier = -jnp.linalg.solve(t**2 * A @ A.T + B @ B.T / t, t**2 * c)
        x, z = -t * A.T @ multiplier, -B.T @ multiplier / t
        return x, z, multiplier, half_square(x) + t * half_square(z)

    results = jax.jit(lambda t: [jax.jvp(f, (t,), (1.0,)) for f in (found, exact)])(1.3)
    for first, second in zip(*map(jax.tree.leaves, results), strict=True):
        np.testing.assert_allclose(first, second, atol=1e-8)


@pytest.mark.parametrize(
    ("dtype", "direct"),
    [
        ("float32", True),
        ("float64", False),
        pytest.param("float32", False, marks=pytest.mark.thorough),
        pytest.param("float64", True, marks=pytest.mark.thorough),
    ],
)
def test_any_scale_of_objective_and_of_weight(dtype, direct):
    signal = np.array([1, 2, 6], dtype)

    def solve(scale, weight):
        def misfit(x):
            # Through `abs` it is not seen to be quadratic, and takes inner steps.
            return scale * half_square(x - signal if direct else jnp.abs(x - signal))

        return jl.solve_split(misfit, jl.prox.l1(scale * weight), np.zeros(3, dtype), A=jnp.diff)

    scales, weights = np.array([[1, 1e8, 1e-8, 1, 1, 1], [2, 2, 2, 0, 9, -1]], dtype)
    solution = jax.device_get(jax.jit(jax.vmap(solve))(scales, weights))
    np.testing.assert_array_equal(solution.status, [0] * 5 + [jl.Status.INVALID])
    expected = [[2.5, 2.5, 4]] * 3 + [signal, [3, 3, 3]]
    np.testing.assert_allclose(solution.x[:5], expected, atol=2e-4 if dtype == "float32" else 2e-7)
    assert solution.x.dtype == solution.z.dtype == dtype


@pytest.mark.thorough
def test_basis_pursuit_recovers_a_sparse_vector():
    matrix, truth = rng.normal(size=(15, 30)), np.r_[2.0, -1.0, 0.5, np.zeros(27)]
    solution = jl.solve_split(jl.sets.affine(matrix, matrix @ truth), jl.prox.l1(), np.zeros(30))
    assert solution.success
    np.testing.assert_allclose(solution.z, truth, atol=1e-6)


@pytest.mark.thorough
def test_sets_that_do_not_meet_are_no_success():
    def solve(gap):
        return jl.solve_split(jl.sets.box(None, 0.0), jl.sets.box(gap, None), np.ones(2))

    solution = jax.jit(jax.vmap(solve))(np.array([-1.0, 1.0]))
    np.testing.assert_array_equal(solution.status, [jl.Status.CONVERGED, jl.Status.STALLED])


def test_a_problem_with_bounds_beside_a_term_that_couples():
    f = jl.Problem(half_square, (np.array([3.0, 4.0, -2.0]),), bounds=(0, None))
    solution = jl.solve_split(f, jl.prox.l2(1.0), np.zeros(3))
    assert solution.success
    np.testing.assert_allclose(solution.x, [2.4, 3.2, 0], atol=1e-6)
    again = jl.solve_split(f, jl.prox.l2(1.0), np.zeros(3), warm_start=solution.replace(state=None))
    assert (again.status, again.steps) == (jl.Status.CONVERGED, 0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"A": B}, "A has 2 columns"),
        ({"A": c}, "a number, a matrix or a function"),
        ({"B": jnp.negative}, "give a start z0"),
        ({"B": B}, "they must match"),
        ({"B": 0}, "B is zero"),
        ({"method": "fista"}, "Methods for a split problem: admm"),
        ({"method": jl.admm(relaxation=2.0)}, "between 0 and 2"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        jl.solve_split(half_square, jl.prox.l1(), np.zeros(3), **keywords)
