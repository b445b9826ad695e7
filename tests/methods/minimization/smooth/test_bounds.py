"""Bounds for the quasi-Newton and Newton methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize, rosen, rosen_der

import jaxopt_lite as jl

INF, thorough = np.inf, pytest.mark.thorough
# Each is a function, a start, the bounds and the answer.
CASES = [
    (lambda x: -x[0], [2, 0.5], -2, 2, [2, 0.5]),
    (lambda x: -x[0], [-7, 0.5], -2, 2, [2, 0.5]),
    (lambda x: jnp.sum(x + 4 / x), [3000, 3000], 1e-12, INF, [2, 2]),
    (lambda x: jnp.sum(x * jnp.log(x) - 2 * x), [5, 5], 0, INF, [np.e, np.e]),
    (lambda x: jnp.sum(x**2) / 2, [3, 3], [1, -INF], INF, [1, 0]),
    (lambda x: jnp.sum((x - x[::-1] ** 2) ** 2), [0, 0], [0.5, 1], [0.5, 1], [0.5, 1]),
    (lambda x: -jnp.sum(x**2), [0.1, -0.2], -1, 3, [3, -1]),
    (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [0, 0], -2, 0.5, [0.5, 0.25]),
]


@pytest.mark.parametrize(
    ("method", "precision"),
    [
        (None, "float64"),
        ("lbfgs", "float32"),
        ("newton", "float64"),
        pytest.param(None, "float32", marks=thorough),
        pytest.param("lbfgs", "float64", marks=thorough),
        pytest.param("newton", "float32", marks=thorough),
        pytest.param("newton_cg", "float32", marks=thorough),
        pytest.param("newton_cg", "float64", marks=thorough),
        pytest.param(jl.newton(variant="hybrid"), "float64", marks=thorough),
        pytest.param(jl.lbfgs(line_search=jl.line_search.exact()), "float64", marks=thorough),
    ],
)
def test_known_answers_without_leaving_the_bounds(method, precision):
    visited = []

    @jax.jit
    def program(index, x0, bounds):
        def fun(x):
            jax.debug.callback(lambda x: visited.append(np.array(x)), x)
            return jax.lax.switch(index, [case[0] for case in CASES], x)

        return jl.minimize(fun, x0, bounds=bounds, method=method)

    for index, (_, *numbers) in enumerate(CASES):
        x0, lower, upper, answer = (np.full(2, value, precision) for value in numbers)
        visited.clear()
        solution = jax.device_get(program(index, x0, (lower, upper)))
        jax.effects_barrier()
        assert solution.success, (index, solution)
        np.testing.assert_allclose(
            solution.x, answer, atol=1e-7 if precision == "float64" else 1e-4
        )
        assert visited
        assert np.all((lower <= visited) & (visited <= upper)), index
    np.testing.assert_allclose(solution.multipliers.upper, [1, 0], atol=1e-3)
    assert program(0, x0, (upper, lower)).status == jl.Status.INVALID


@pytest.mark.parametrize(
    "method", ["bfgs", *(pytest.param(name, marks=thorough) for name in ("lbfgs", "newton"))]
)
def test_bounded_least_squares_with_multipliers_and_derivatives(method):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20, 30, 12)) @ (np.eye(12) + rng.normal(size=(20, 12, 12)) / 2)
    b, bounds = 3 * rng.normal(size=(20, 30)), (-rng.random((20, 12)), rng.random((20, 12)))

    def value(bounds, A, b):
        solution = jl.minimize(
            lambda x: jnp.sum((A @ x - b) ** 2) / 2, jnp.zeros(12), bounds=bounds, method=method
        )
        return solution.value, solution

    slopes, solution = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(bounds, A, b)
    exact = np.array(
        [lsq_linear(M, v, box, "bvls", 1e-14).x for M, v, *box in zip(A, b, *bounds, strict=True)]
    )
    force = np.vecmat(np.matvec(A, exact) - b, A)
    assert np.all(solution.success)
    assert 0.2 < np.mean(np.abs(force) > 1e-6) < 0.8
    np.testing.assert_allclose(solution.x, exact, atol=1e-7)
    for found in (slopes[0], solution.multipliers.lower):
        np.testing.assert_allclose(found, np.maximum(force, 0), atol=1e-6)
    for found in (-slopes[1], solution.multipliers.upper):
        np.testing.assert_allclose(found, np.maximum(-force, 0), atol=1e-6)


def test_lbfgs_needs_about_as_many_evaluations_as_lbfgsb():
    rng, n = np.random.default_rng(1), 200
    lower, upper = np.full(n, -1.0), np.where(rng.random(n) < 0.3, rng.uniform(0.3, 1, n), 2)
    x0, options = np.full(n, 0.2), {"gtol": 1e-5, "ftol": 0}
    peer = minimize(rosen, x0, jac=rosen_der, bounds=np.c_[lower, upper], options=options)

    def fun(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    solution = jl.minimize(fun, x0, bounds=(lower, upper), method="lbfgs", tol=1e-5)
    assert solution.success
    assert solution.value <= peer.fun + 1e-8
    assert solution.evaluations <= 1.25 * peer.nfev


def test_a_rippled_bowl_is_scanned_for_its_lowest_minimum():
    def solve(centre, method):
        def rippled(x):
            return (x - centre) ** 2 * (1 + 3 * jnp.sin(2 * (x - centre)) ** 2)

        return jl.minimize(rippled, -10.0, bounds=(-10, 10), method=method)

    centres = jnp.linspace(-4, 8, 200)
    scanned, plain = (
        jax.jit(jax.vmap(lambda c, method=method: solve(c, method)))(centres)
        for method in (None, jl.bfgs(self_scaling=False))
    )
    assert scanned.success.all() and plain.success.all()
    assert scanned.value.mean() < plain.value.mean()


def test_a_convex_problem_pays_nothing_for_the_scan():
    solution = jl.minimize(lambda x: jnp.sum((x - 0.3) ** 2), jnp.zeros(2), bounds=(-5, 5))
    assert solution.success and solution.evaluations <= 5
