"""What is special to each method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl

rng = np.random.default_rng(0)
A, b = rng.normal(size=(12, 7)), rng.normal(size=12)
TARGET = np.array([0.9, 0.5, -0.3, 0.1])
NEAREST = np.array([0.7, 0.3, 0, 0])  # on the simplex


def thorough(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


def misfit(x):
    return jnp.sum((A @ x - b) ** 2) / 2


def to_target(x):
    return jnp.sum((x - TARGET) ** 2) / 2


def iterates(fun, x0, steps, **options):
    return np.asarray(jl.minimize(fun, x0, max_steps=steps, trace=True, tol=0.0, **options).trace.x)


@pytest.mark.parametrize(
    ("term", "expected"),
    [(jl.prox.log_barrier(3.0), 9.0), thorough(jl.prox.l1(0.5, nonnegative=True), 0.0)],
)
def test_a_start_outside_the_terms_domain(term, expected):
    def fun(x):
        return jnp.sum(x**1.5) * 2 / 27  # NaN at the start

    solution = jl.minimize(fun, np.array([-3.0, 0.0, 2.0]), prox=term)
    assert solution.success
    np.testing.assert_allclose(solution.x, expected, atol=1e-6)


def test_a_step_that_diverges_is_no_success():
    def solve(step_size):
        return jl.minimize(
            misfit, np.ones(7), prox=jl.prox.l1(), method=jl.fista(step_size=step_size)
        )

    solution = jax.jit(jax.vmap(solve))(np.array([1, 3, 1e3]) / np.linalg.norm(A, 2) ** 2)
    np.testing.assert_array_equal(solution.success, [True, False, False])
    assert np.isfinite(solution.x).all()


@pytest.mark.parametrize(
    "method", ["fista", *map(thorough, ["accelerated_mirror", "proximal_point", "admm"])]
)
def test_the_function_is_never_called_outside_its_bounds(method):
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum(x * jnp.log(x) - jnp.array([2.0, -9.0, 9.0]) * x)

    solution = jl.minimize(fun, np.array([-5.0, 5.0, 1.0]), bounds=(0.01, 4), method=method)
    assert solution.success
    np.testing.assert_allclose(solution.x, [np.e, 0.01, 4], atol=1e-6)
    assert np.min(seen) >= 0.01
    assert np.max(seen) <= 4


@pytest.mark.parametrize("distance", [thorough("entropy"), (jnp.log, jax.nn.softmax)])
def test_mirror_descent_is_the_exponentiated_gradient(distance):
    method = jl.mirror_descent(distance=distance, step_size=lambda k: 1 / (1 + k))
    x = np.full(4, 0.25)
    found = iterates(to_target, x, 5, domain=jl.sets.simplex(), method=method)
    for k in range(5):
        x = x * np.exp(-(x - TARGET) / (1 + k))
        x /= x.sum()
    np.testing.assert_allclose(found[-1], x, rtol=1e-6)


@pytest.mark.parametrize(
    "method",
    [jl.mirror_descent(), thorough(jl.accelerated_mirror()), jl.accelerated_mirror(variant=3)],
)
def test_the_entropy_leaves_a_wrong_vertex_and_reaches_a_face(method):
    domain = jl.sets.along_axis(jl.sets.simplex())
    solution = jl.minimize(to_target, np.eye(4)[2:], domain=domain, method=method)
    assert solution.success
    np.testing.assert_allclose(solution.x, [NEAREST, NEAREST], atol=1e-6)


@pytest.mark.parametrize("rule", [thorough("fixed"), "diminishing"])
def test_subgradient_keeps_its_best_point_and_claims_no_success_at_a_kink(rule):
    def fun(x):
        return jnp.sum(jnp.abs(x - TARGET))

    method = jl.subgradient(variant=rule, step_size=0.07)
    solution = jl.minimize(fun, np.zeros(4), bounds=(0, 1), method=method, max_steps=300)
    x, values = np.zeros(4), []
    for k in range(1, 301):
        x = np.clip(x - 0.07 * np.sign(x - TARGET) / (1 if rule == "fixed" else np.sqrt(k)), 0, 1)
        values.append(np.abs(x - TARGET).sum())
    np.testing.assert_allclose(solution.value, min(values), atol=1e-12)
    assert solution.status == jl.Status.MAX_STEPS


@pytest.mark.parametrize("order", ["cyclic", "greedy"])
def test_a_sweep_minimises_each_coordinate_exactly_from_one_evaluation(order):
    method = jl.coordinate_descent(order=order)
    solution = jl.minimize(misfit, np.zeros(7), method=method, max_steps=2)
    x, lengths = np.zeros(7), np.sum(A**2, axis=0)
    for turn in range(14):
        gradient = A.T @ (A @ x - b)
        j = turn % 7 if order == "cyclic" else np.argmax(gradient**2 / lengths)
        x[j] -= gradient[j] / lengths[j]
    np.testing.assert_allclose(solution.x, x, atol=1e-12)
    assert solution.evaluations == 3


def test_random_blocks_solve_the_group_lasso():
    groups = np.array([2, 0, 0, 1, 2, 2, 1])

    def solve(key):
        method = jl.coordinate_descent(order="random", blocks=groups, key=key)
        term = jl.prox.group_lasso(2.5, groups=groups)
        return jl.minimize(misfit, np.ones(7), prox=term, method=method)

    solution = jax.jit(jax.vmap(solve))(jax.random.split(jax.random.key(0), 4))
    assert solution.success.all()
    assert len(set(solution.steps.tolist())) > 1
    for x in np.asarray(solution.x):
        gradient = A.T @ (A @ x - b)
        for inside in (groups == label for label in range(3)):
            if length := np.linalg.norm(x[inside]):
                np.testing.assert_allclose(gradient[inside], -2.5 * x[inside] / length, atol=1e-7)
            else:
                assert np.linalg.norm(gradient[inside]) <= 2.5


def test_proximal_point_takes_implicit_steps():
    method = jl.proximal_point(step_size=10.0, inner_tol=1e-12, max_inner_steps=1000)
    found = iterates(misfit, np.zeros(7), 2, method=method)
    implicit = np.linalg.solve(np.eye(7) + 10 * A.T @ A, (found[:2] + 10 * A.T @ b).T).T
    np.testing.assert_allclose(found[1:], implicit, atol=1e-10)


@pytest.mark.parametrize(
    ("make", "keywords", "message"),
    [
        (lambda: jl.fista(step_size=0.0), {}, "must be positive"),
        (lambda: jl.fista(strong_convexity=-1.0), {}, "cannot be negative"),
        (lambda: jl.accelerated_mirror(variant=1), {}, "2 or 3"),
        (lambda: jl.mirror_descent(distance="kl"), {}, "'euclidean', 'entropy'"),
        (lambda: jl.mirror_descent(distance="entropy"), {}, "needs domain"),
        (lambda: jl.subgradient(variant="polyak"), {}, "needs an optimal_value"),
        (lambda: jl.subgradient(variant="fixed"), {}, "needs a step_size"),
        (lambda: jl.coordinate_descent(order="best"), {}, "'cyclic', 'random', 'greedy'"),
        (lambda: jl.coordinate_descent(blocks=[0, 1]), {}, "2 labels but x has 7"),
        (jl.coordinate_descent, {"domain": jl.sets.simplex()}, "couples the coordinates"),
    ],
)
def test_bad_options_are_named(make, keywords, message):
    with pytest.raises(ValueError, match=message):
        jl.minimize(misfit, np.zeros(7), method=make(), **keywords)
