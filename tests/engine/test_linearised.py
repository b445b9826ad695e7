"""The linear system of a derivative is solved in any units and at any size, or gives NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite.linalg.iterative import refinement
from tests.linalg import systems

# One for each way to solve: in a kernel, by LAPACK, and matrix-free.
ORDERS = [9, 40, pytest.param(260, marks=pytest.mark.thorough)]
TOLERANCE = {"float32": 1e-3, "float64": 1e-8}


def derivatives(A, b, c, symmetric=False):
    """A⁻¹b in forward mode, and A⁻ᵀc in reverse mode."""
    solve = jl.implicit(lambda x, b: A @ x - b, lambda x, b: x, symmetric=symmetric)
    zero = jnp.zeros_like(b)
    x = jax.jvp(lambda b: solve(zero, b), (zero,), (b,))[1]
    return x, jax.vjp(lambda b: solve(zero, b), zero)[1](c)[0]


compiled = jax.jit(derivatives, static_argnums=3)


def in_units(A, b, c, units, dtype, solve=compiled):
    """`derivatives`, computed in these units and returned in the plain ones."""
    rows, columns = units
    data = rows[:, None] * A * columns, rows * b, columns * c
    x, y = map(np.asarray, solve(*(array.astype(dtype) for array in data)))
    return x * columns, y * rows


def assert_close(found, exact, dtype, name=""):
    for ours, theirs in zip(found, exact, strict=True):
        atol = TOLERANCE[dtype] * np.abs(theirs).max()
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=atol, err_msg=name)


@pytest.mark.parametrize("order", ORDERS)
def test_regular_systems_are_solved_in_any_units(order, dtype):
    rng = np.random.default_rng(0)
    for family in systems.REGULAR:
        for trial in range(max(200 // order, 2)):
            A, units = family(rng, order), systems.units(rng, order, dtype)
            b, c = np.eye(order)[[-1, 0]] if trial % 2 else rng.normal(size=(2, order))
            exact = np.linalg.solve(A, b), np.linalg.solve(A.T, c)
            assert_close(in_units(A, b, c, units, dtype), exact, dtype, family.__name__)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("family", systems.SINGULAR)
def test_singular_systems_get_least_squares_solutions(family, order, dtype):
    rng = np.random.default_rng(0)
    A, (b, c) = family(rng, order), rng.normal(size=(2, order))
    pseudoinverse = np.linalg.pinv(A, 1e-11)
    plain = in_units(A, b, c, np.ones((2, order)), dtype)
    assert_close(plain, (pseudoinverse @ b, c @ pseudoinverse), dtype)
    # In other units the norm is another, but a consistent system is still solved.
    x, y = in_units(A, A @ b, c @ A, systems.units(rng, order, dtype), dtype)
    assert_close((A @ x, y @ A), (A @ b, c @ A), dtype)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("family", systems.UNSOLVABLE)
def test_what_cannot_be_solved_is_nan(family, order, dtype):
    rng = np.random.default_rng(0)
    data = family(rng, order), *rng.normal(size=(2, order))
    assert np.isnan(in_units(*data, np.ones((2, order)), dtype)).all()


@pytest.mark.parametrize("symmetric", [True, pytest.param(False, marks=pytest.mark.thorough)])
def test_a_system_too_large_to_form_is_solved_or_nan(symmetric, monkeypatch):
    monkeypatch.setattr(refinement, "_FORMED_ORDER", 0)
    jax.clear_caches()
    solve = jax.jit(lambda *data: derivatives(*data, symmetric))
    rng, order = np.random.default_rng(0), 258
    b, c = rng.normal(size=(2, order))
    rows, columns = systems.units(rng, order, "float64")
    wild, plain = (rows, 1e-9 * rows if symmetric else columns), np.ones((2, order))
    for family in (systems.positive, systems.kkt, systems.kernel, systems.low_rank):
        A, units = family(rng, order), plain if family is systems.low_rank else wild
        exact = np.linalg.pinv(A, 1e-11) @ np.stack([b, c], 1)
        assert_close(in_units(A, b, c, units, "float64", solve), exact.T, "float64")
    assert np.isnan(in_units(systems.graded(rng, order), b, c, plain, "float64", solve)).all()
    jax.clear_caches()


@pytest.mark.parametrize("order", [9, pytest.param(260, marks=pytest.mark.thorough)])
def test_an_unsolvable_member_leaves_its_batch_alone(order):
    rng = np.random.default_rng(0)
    families = systems.positive, systems.graded, systems.low_rank, systems.infinite
    A, b = np.stack([family(rng, order) for family in families]), rng.normal(size=order)

    def loss(b, weights):
        def solve(A):
            return jl.implicit(lambda x: A @ x - b, lambda x: x)(0 * A[1])[0]

        return weights @ jax.vmap(solve)(A)

    gradients = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(b, np.eye(4)[:3])
    np.testing.assert_allclose(gradients[0], np.linalg.inv(A[0])[0], atol=1e-9)
    assert np.isnan(gradients[1]).all()
    np.testing.assert_allclose(gradients[2], np.linalg.pinv(A[2], 1e-11)[0], atol=1e-8)


@pytest.mark.parametrize("size", [2, pytest.param(300, marks=pytest.mark.thorough)])
def test_a_multiple_root_has_no_derivative(size):
    def solve(a):
        conditions = lambda x: x.at[0].set(x[0] ** 3) - a  # noqa: E731
        return jl.implicit(conditions, lambda x: x)(jnp.zeros(size))[:2]

    both = jax.jit(lambda a: (jax.jacfwd(solve)(a), jax.jacrev(solve)(a)))(0.0)
    np.testing.assert_allclose(both, [[np.nan, 1]] * 2)


def test_a_qp_with_a_tiny_objective(dtype):
    def solve(b):
        P = 1e-7 * jnp.diag(jnp.array([2.0, 6.0]))
        return jl.solve_qp(P, jnp.zeros(2), A=jnp.ones((1, 2)), b=b[None]).x

    np.testing.assert_allclose(jax.jit(jax.jacfwd(solve))(1.0), [0.75, 0.25], rtol=1e-5)


@pytest.mark.parametrize("columns", [pytest.param(256, marks=pytest.mark.thorough), 257])
def test_a_fit_with_scaled_columns_has_the_derivative_of_lstsq(columns):
    rng = np.random.default_rng(0)
    scales = np.logspace(-2, 2, columns)
    A, y = rng.normal(size=(600, columns)) * scales, rng.normal(size=600)

    def solve(y):
        return jl.least_squares(lambda x: A @ x - y, jnp.zeros(columns)).x @ scales

    exact = scales @ np.linalg.pinv(A)
    np.testing.assert_allclose(jax.jit(jax.grad(solve))(y), exact, atol=1e-9)


@pytest.mark.thorough
def test_second_derivatives_of_thousands_of_unknowns_in_any_units(dtype):
    """x = (log a, …) solves M(eˣ − a) = 0, for M = I + a matrix of rank one."""
    rng, size = np.random.default_rng(0), 5000
    rows, columns = systems.units(rng, size, dtype).astype(dtype)

    def conditions(x, a):
        miss = jnp.exp(x * columns) - a
        return rows * (miss + jnp.mean(miss[::2]))

    def solve(a):
        x = jl.implicit(conditions, lambda x, a: jnp.log(a) / columns)(jnp.zeros(size), a)
        return jnp.mean(x * columns)

    found = jax.jit(lambda a: (jax.jacfwd(solve)(a), jax.hessian(solve)(a)))(2.0)
    np.testing.assert_allclose(found, [1 / 2, -1 / 4], rtol=TOLERANCE[dtype])


@pytest.mark.thorough
def test_a_curved_set_of_minimisers_keeps_a_finite_derivative(dtype):
    rng = np.random.default_rng(0)
    target = rng.normal(size=(6, 2)) @ rng.normal(size=(2, 5))

    def product(scale, start):
        loss = lambda x: jnp.sum((x[:6] @ x[6:].T - scale * target) ** 2)  # noqa: E731
        x = jl.minimize(loss, start).x
        return x[0] @ x[6]

    slopes = jax.jit(jax.vmap(jax.grad(product), (None, 0)))(1.0, rng.normal(size=(50, 11, 2)))
    np.testing.assert_allclose(slopes, target[0, 0], atol=10 * TOLERANCE[dtype] ** 0.75)
