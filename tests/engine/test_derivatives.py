import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxopt_lite as jl


def logarithm(a, **options):
    """x = log a, value = a − a log a, aux = a·x."""
    return jl.minimize(lambda x: (jnp.exp(x) - a * x, a * x), 0.3, has_aux=True, **options)


def test_any_order_in_any_mode():
    def results(a):
        solution = logarithm(a)
        return jnp.stack([solution.x, solution.value, solution.aux])

    def exact(a):
        return jnp.stack([jnp.log(a), a - a * jnp.log(a), a * jnp.log(a)])

    def three_orders(f):
        second = jax.jacrev(jax.jacfwd(f))
        return jax.jit(lambda a: (jax.jacrev(f)(a), *jax.jvp(second, (a,), (1.0,))))(2.0)

    np.testing.assert_allclose(three_orders(results), three_orders(exact), atol=1e-7)


def test_the_gradient_of_the_value_needs_no_linear_solve():
    def program(field):
        return jax.jit(jax.grad(lambda a: getattr(logarithm(a), field))).lower(2.0).as_text()

    assert "gesdd" in program("x")
    assert "gesdd" not in program("value")


def test_a_start_at_the_minimiser_converges_at_once_with_the_right_derivative(dtype):
    def solve(a):
        solution = jl.minimize(lambda x: jnp.exp(x) - a * x, np.log(3).astype(dtype))
        return solution.x, solution

    slope, solution = jax.jit(jax.grad(solve, has_aux=True))(3.0)
    assert solution.success and solution.steps == 0
    np.testing.assert_allclose(slope, 1 / 3, rtol=1e-5)


@pytest.mark.parametrize("size", [4, 400], ids=["dense", "matrix-free"])
def test_a_singular_hessian_gives_the_least_derivative(size):
    def solve(a):
        return jl.minimize(lambda x: (x[0] + x[1] - a) ** 2, jnp.zeros(size)).x[:3]

    np.testing.assert_allclose(jax.jit(jax.jacrev(solve))(1.0), [0.5, 0.5, 0], atol=1e-9)


@pytest.mark.parametrize("size", [30, 300], ids=["dense", "matrix-free"])
def test_lasso_derivatives_match_the_closed_form(size):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(40, size)), rng.normal(size=40)

    def solve(weight):
        loss = lambda x: jnp.sum((A @ x - b) ** 2) / 2  # noqa: E731
        solution = jl.minimize(loss, jnp.zeros(size), prox=jl.prox.l1(weight), tol=1e-11)
        return jnp.append(solution.x[::3].sum(), solution.value), solution.x

    slopes, x = jax.jit(jax.jacrev(solve, has_aux=True))(5.0)
    x, moves = np.asarray(x), np.zeros(size)
    used = A[:, x != 0]
    moves[x != 0] = -np.linalg.solve(used.T @ used, np.sign(x[x != 0]))
    assert 0 < used.shape[1] < size
    np.testing.assert_allclose(slopes, [moves[::3].sum(), np.abs(x).sum()], atol=1e-8)


def test_derivatives_in_a_set_and_in_bounds_to_second_order():
    target = np.array([3.0, 4.0])

    def results(r):
        loss = lambda x: jnp.sum((x - target) ** 2) / 2  # noqa: E731
        ball = jl.minimize(loss, jnp.zeros(2), domain=jl.sets.l2_ball(r**2))
        box = jl.minimize(loss, jnp.zeros(2), bounds=(None, [r**2, 9.0]), method="fista")
        return jnp.stack([ball.x[0], ball.value, box.value, box.multipliers.upper[0]])

    def exact(r):
        return jnp.stack([0.6 * r**2, (5 - r**2) ** 2 / 2, (3 - r**2) ** 2 / 2, 3 - r**2])

    def two_orders(f):
        return jax.jit(lambda r: jax.jvp(jax.jacfwd(f), (r,), (1.0,)))(1.2)

    np.testing.assert_allclose(two_orders(results), two_orders(exact), atol=1e-6)


def test_a_function_with_only_a_reverse_rule():
    """The decay rate k at which y(1) = exp(−k) meets the target is −log(target)."""

    def rate(target):
        def misfit(k):
            y = odeint(
                lambda y, t, k: -k * y, 1.0, jnp.array([0.0, 1.0]), k, rtol=1e-10, atol=1e-10
            )
            return (y[1] - target) ** 2

        return jl.minimize(misfit, 1.0).x

    found = jax.jit(jax.value_and_grad(rate))(0.5)
    np.testing.assert_allclose(found, [np.log(2), -2], rtol=1e-5)


@pytest.mark.parametrize("size", [1, 5000], ids=["masked", "cleaned"])
def test_nan_in_one_problem_stays_out_of_a_shared_gradient(size):
    def total(shared, data):
        def solve(a):
            return jl.minimize(lambda x: jnp.exp(x) - a * jnp.mean(shared) * x, 0.0)

        solution = jax.vmap(solve)(data)
        return jnp.sum(jnp.where(solution.success, solution.x + solution.value, 0))

    gradient = jax.jit(jax.grad(total))(np.ones(size), np.array([2.0, np.nan, 1.0]))
    np.testing.assert_allclose(np.sum(gradient), 2 - 2 * np.log(2), rtol=1e-6)


def test_a_solve_inside_a_solve():
    def outer(c):
        return jl.minimize(lambda a: (logarithm(a).x - c) ** 2, 1.5).x

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(outer))(0.7), np.exp(0.7), rtol=1e-6)


def test_unrolled_derivatives_approach_the_implicit_ones_and_reach_the_start():
    def solve(a, x0, steps):
        method = jl.proximal_gradient(step_size=0.25)
        loss = lambda x: (x - a) ** 2  # noqa: E731
        return jl.minimize(loss, x0, method=method, diff="unrolled", max_steps=steps).x

    gradient = jax.jit(jax.grad(solve, (0, 1)), static_argnums=2)
    np.testing.assert_allclose(gradient(1.0, 0.0, 3), [7 / 8, 1 / 8])
    np.testing.assert_allclose(gradient(1.0, 0.0, 1000), [1, 0], atol=1e-7)


def test_memory_of_an_implicit_gradient_does_not_depend_on_the_steps():
    def memory(max_steps):
        gradient = jax.jit(jax.grad(lambda a: logarithm(a, max_steps=max_steps).x))
        return gradient.lower(2.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(10) == memory(1_000_000)


def test_implicit_differentiates_a_host_solver_that_closes_over_a_traced_value():
    def cube_root(a):
        def on_host(x0):
            return jax.pure_callback(np.cbrt, x0, a, vmap_method="broadcast_all"), "steps".count(
                "s"
            )

        return jl.implicit(lambda x: x**3 - a, on_host, has_aux=True)(jnp.zeros(()))[0]

    found = jax.jit(jax.vmap(jax.grad(jax.grad(cube_root))))(np.array([1.0, 8.0]))
    np.testing.assert_allclose(found, [-2 / 9, -2 / 9 / 32])


def test_implicit_names_a_mismatch():
    with pytest.raises(ValueError, match="conditions has 1 entries but x has 2"):
        jl.implicit(jnp.sum, lambda x0: x0)(jnp.zeros(2))
