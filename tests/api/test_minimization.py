"""Awkward and wrong input, and the stopping rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl

HEADLINE = ["bfgs", "lbfgs", "newton_cg", "fista"]


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def attainable(dtype):
    return 2e-3 if dtype == "float32" else 2e-5


@pytest.mark.parametrize("method", HEADLINE)
def test_hard_starts_and_scales(method, dtype):
    """One program for many objectives of two variables, each least at (1, 1) or nowhere."""
    objectives = [
        rosenbrock,
        lambda x: jnp.sum(x - jnp.log(x)),  # A long trial lands on NaN.
        lambda x: jnp.sum(jnp.cosh(x - 1)),  # Very steep far away.
        lambda x: jnp.sum(x * x - 2 * x + 1),  # The value cancels to zero.
        lambda x: x[0],
        lambda x: -jnp.sum(jnp.log(x)),  # Ever flatter, but with no minimum.
    ]

    @jax.jit
    def solve(which, x0, scale, shift, tol):
        loss = lambda x: scale * jax.lax.switch(which, objectives, x) + shift  # noqa: E731
        return jl.minimize(loss, x0, method=method, tol=tol)

    def run(which, x0, scale=1.0, shift=0.0, tol=1e-5 if dtype == "float32" else 1e-8):
        return solve(which, np.array(x0, dtype), scale, shift, tol)

    starts = [(0, [-1.2, 1]), (0, [0, 0]), (1, [20, 20]), (2, [40, -20]), (3, [30, -7])]
    for which, x0 in starts:
        for scale, shift in [(1.0, 0.0), (1e8, 0.0), (1e-8, 0.0), (1.0, 1e6)]:
            solution, case = run(which, x0, scale, shift), (which, x0, scale, shift)
            assert solution.success, (case, solution)
            np.testing.assert_allclose(
                solution.x, 1, atol=10 * attainable(dtype), err_msg=str(case)
            )

    assert run(1, [1, 1]).steps == 0
    for which in (4, 5):
        solution = run(which, [1, 1])
        assert not solution.success and np.isfinite(solution.x).all(), solution


@pytest.mark.parametrize("method", HEADLINE)
def test_an_unreachable_tolerance_stalls_promptly_at_the_best_point(method, dtype):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 8)), rng.normal(size=30)
    solution = jl.minimize(
        lambda x: jnp.sum((A @ x - b) ** 2), np.zeros(8), method=method, tol=1e-30
    )
    assert solution.status == jl.Status.STALLED and solution.steps < 600
    exact = np.linalg.lstsq(A, b)[0]
    np.testing.assert_allclose(solution.x, exact, atol=100 * np.finfo(dtype).eps)


def test_small_variables_are_not_mistaken_for_converged(dtype):
    solution = jl.minimize(lambda x: jnp.sum((x - np.array([3e-5, -1e-5])) ** 2), np.zeros(2))
    assert solution.success
    np.testing.assert_allclose(solution.x, [3e-5, -1e-5], rtol=1e-3)


def test_a_stall_far_from_a_tiny_solution_is_no_success():
    """The gradient, 2e5, is what 1e-15 in x would cause: but that is a million roundings of x."""
    method = jl.proximal_gradient(step_size=1e-60)
    solution = jl.minimize(lambda x: 1e20 * (x - 7e-9) ** 2, 7e-9 + 1e-15, method=method)
    assert solution.status == jl.Status.STALLED


def test_a_kink_is_no_success():
    solution = jl.minimize(lambda x: 10 * jnp.abs(x[0] - x[1]) + jnp.tanh(x[0]), np.array([1.0, 0]))
    assert not solution.success


@pytest.mark.parametrize(
    "x0",
    [2.0, [1.0, 2.0], np.array([1, 2]), {"w": 3, "none": None, "empty": np.zeros(0)}],
    ids=["float", "list", "integers", "dict"],
)
def test_loose_starts(x0):
    def loss(x):
        return sum(jnp.sum((leaf - 0.5) ** 2) for leaf in jax.tree.leaves(x))

    solution = jl.minimize(loss, x0)
    assert solution.success
    for leaf in jax.tree.leaves(solution.x):
        assert leaf.dtype == np.float64
        np.testing.assert_allclose(leaf, 0.5)


def test_functions_in_the_start_are_carried_through():
    solution = jl.minimize(lambda x: x["link"](x["w"] - 2), {"w": 0.0, "link": jnp.square})
    np.testing.assert_allclose(solution.x["link"](solution.x["w"]), 4)


def test_float32_stays_float32_beside_float64_data():
    method = jl.fista(step_size=np.float64(0.4))
    loss = lambda x, a: jnp.sum((x - a) ** 2)  # noqa: E731
    solution = jl.minimize(loss, np.zeros(2, "float32"), (np.ones(2),), method=method)
    assert solution.success and solution.x.dtype == solution.value.dtype == np.float32


@pytest.mark.parametrize("method", HEADLINE)
def test_complex_variables(method):
    def solve(a):
        loss = lambda z: jnp.sum(jnp.abs(z - a * (1 + 2j)) ** 2)  # noqa: E731
        return jl.minimize(loss, np.zeros(2, "complex64"), method=method).x

    for found in jax.jit(lambda a: jax.jvp(solve, (a,), (1.0,)))(1.0):
        assert found.dtype == np.complex64
        np.testing.assert_allclose(found, 1 + 2j, atol=1e-5)


def test_args_may_hold_anything():
    def loss(x, name, link, nothing, size, unhashable):
        assert name == "square" and nothing is None and unhashable == {1}
        return link(x - jnp.arange(size)).sum()

    problem = jl.Problem(loss, ("square", jnp.square, None, 3, {1}))
    solution = jax.jit(jl.solve)(problem, np.zeros(3))
    np.testing.assert_allclose(solution.x, [0, 1, 2], atol=1e-8)


def test_a_scalar_weight_broadcasts_over_a_pytree_under_jit():
    def solve(weight):
        loss = lambda x: jnp.sum((x["a"] - 2) ** 2) / 2 + (x["b"] + 0.5) ** 2 / 2  # noqa: E731
        return jl.minimize(loss, {"a": np.zeros(2), "b": 1.0}, prox=jl.prox.l1(weight))

    solution = jax.jit(jax.vmap(solve))(np.array([1.0, -1.0]))
    np.testing.assert_array_equal(solution.status, [jl.Status.CONVERGED, jl.Status.INVALID])
    np.testing.assert_allclose(solution.x["a"][0], 1)
    assert solution.x["b"][0] == 0
    np.testing.assert_allclose(solution.value[0], 3.125)


def test_crossed_bounds_are_invalid_when_traced():
    solve = jax.vmap(lambda lower: jl.minimize(jnp.square, 0.5, bounds=(lower, 1.0)).status)
    np.testing.assert_array_equal(solve(np.array([0.0, 2.0])), [0, jl.Status.INVALID])


@pytest.mark.parametrize("method", ["lbfgs", "newton_cg"])
def test_memory_is_linear_in_a_million_variables(method):
    def solve(target):
        loss = lambda x: jnp.sum(jnp.cosh(x - target)) + jnp.sum(jnp.diff(x) ** 2)  # noqa: E731
        return jl.minimize(loss, jnp.zeros_like(target), method=method).x

    program = jax.jit(solve).lower(jax.ShapeDtypeStruct((10**6,), np.float64)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * 8 * 10**6


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"fun": lambda x: x}, r"must return a scalar, but it returns shape \(3,\)"),
        ({"fun": lambda x: (x.sum(), x)}, "pass has_aux=True"),
        ({"fun": lambda x: 1j * x.sum()}, "complex number"),
        ({"fun": 3}, "fun must be a function"),
        ({"has_aux": True}, "must return a pair"),
        ({"x0": {"w": "text"}}, "x0 holds 'text'"),
        ({"x0": None}, "give a starting point"),
        ({"method": "L-BFGS"}, "Did you mean 'lbfgs'"),
        ({"method": jl.lbfgs}, "Call it"),
        ({"method": jl.newton(trust_radius=3.0)}, "smooth problem, newton has no option"),
        ({"method": "bfgs", "prox": jl.prox.l1()}, "bfgs cannot solve a composite problem.*fista"),
        ({"method": "fista", "eq": jnp.sum}, "cannot solve a constrained problem.*interior_point"),
        ({"bounds": [(0, 1)] * 3}, r"bounds=\(lower, upper\)"),
        ({"bounds": (np.zeros(2), None)}, r"lower bound has shape \(2,\) but x has shape \(3,\)"),
        ({"bounds": (1.0, [2.0, 0.0, 2.0])}, "no room for entry 1"),
        ({"domain": jl.sets.simplex}, "must be an object with project"),
        ({"prox": jl.sets.simplex()}, "sets to domain="),
        ({"prox": jl.prox.l2(), "bounds": (0, 1)}, "cannot be combined with bounds"),
        ({"maxiter": 3}, "Unknown keyword 'maxiter'.*max_steps"),
        ({"jac": jnp.ones_like}, "Unknown keyword 'jac'.*autodiff"),
        ({"memory": 3}, "Unknown keyword 'memory'.*go to its constructor"),
        ({"fun": lambda x: None}, "fun returns None"),
        ({"ineq": [jnp.sum, jnp.max]}, "one that returns all"),
        ({"fun": lambda x: np.exp(x).sum()}, "JAX traces fun: use jax.numpy"),
        ({"fun": jnp.dot, "args": (np.ones(3),), "eq": lambda x: x[0]}, "every entry of args"),
        ({"x0": jl.Solution(*[0.0] * 8)}, "warm_start="),
        ({"diff": "forward"}, "'implicit' or 'unrolled'"),
        ({"tol": -1.0}, "zero or more"),
        ({"warm_start": np.zeros(3)}, "earlier Solution"),
    ],
)
def test_errors_name_the_cause_and_the_fix(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.minimize(**{"fun": jnp.sum, "x0": np.zeros(3)} | keywords)
