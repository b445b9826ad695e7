"""Bracketed roots and minima. Each method solves a whole table in one program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl

CONVERGED, STALLED, INVALID = jl.Status.CONVERGED, jl.Status.STALLED, jl.Status.INVALID

MINIMISERS = [
    "brent",
    *(pytest.param(name, marks=pytest.mark.thorough) for name in ("golden_section", "bisection")),
]
ROOTS = [
    (lambda x: x**3 - 2 * x - 5, (2, 3), 2.0945514815423266, CONVERGED),  # Wallis's equation
    (lambda x: 1e-8 * (jnp.cos(x) - x), (1, 0), 0.7390851332151607, CONVERGED),
    (lambda x: 1e8 * (x**2 - 2), (0, 2), 2**0.5, CONVERGED),
    (lambda x: jnp.log(x / (1 - x)) - 1, (0, 1), 1 / (1 + np.exp(-1)), CONVERGED),
    (lambda x: jnp.tanh(x - 3), (-1e20, 1e25), 3, CONVERGED),
    (lambda x: x - 1, (1, 2), 1, CONVERGED),
    (lambda x: (x - 0.3) ** 3, (0, 1), 0.3, CONVERGED),
    (lambda x: 1 / (x * x - 2), (0, 3), 2**0.5, STALLED),
    (lambda x: jnp.where(x < 0.3, -0.01, 1 + 0 * x), (0, 1), 0.3, STALLED),
    (lambda x: x**2 + 1, (-1, 2), -1, INVALID),
]
MINIMA = [
    (lambda x: jnp.exp(x) - 2 * x, (0, 2), np.log(2)),
    (lambda x: (x - 0.3) ** 2, (0, 1), 0.3),
    (lambda x: (x + 500) ** 2, (0, 1), -500),
    (lambda x: 1e-8 * jnp.cosh(x - 3), (1, 1), 3),
    (lambda x: jnp.abs(x - 0.7), (0, 5), 0.7),
    (lambda x: x - jnp.log(x), (20, 21), 1),  # The search steps into NaN.
    (lambda x: jnp.cos(x), (3, 9), np.pi),  # inside, though the function falls at one end
    (lambda x: x**4, (-1, 2), 0),
    (lambda x: (x * 1e10 - 3) ** 2, (0, 1e-9), 3e-10),
    (lambda x: x, (0, 1), None),
]


def solve_table(table, solve, dtype):
    def one(case):
        return solve(lambda x: jax.lax.switch(case[0], [row[0] for row in table], x), case[1])

    cases = np.arange(len(table)), np.array([row[1] for row in table], dtype)
    return jax.tree.map(np.asarray, jax.jit(lambda cases: jax.lax.map(one, cases))(cases))


@pytest.mark.parametrize("method", [jl.bisection(), jl.brent()], ids=repr)
def test_roots(method, dtype):
    solution = solve_table(ROOTS, lambda f, ends: jl.root(f, bracket=ends, method=method), dtype)
    assert solution.status.tolist() == [row[3] for row in ROOTS]
    error = np.abs(solution.x - [row[2] for row in ROOTS])
    # A triple root is found only to the cube root of the precision.
    assert solution.x.dtype == dtype and error[6] < np.finfo(dtype).eps ** (1 / 3)
    assert np.delete(error, 6).max() < (1e-7 if dtype == "float64" else 1e-4)
    assert solution.steps[5] == 0
    if method.name == "brent":
        assert solution.steps[:3].max() <= 9


@pytest.mark.parametrize("method", MINIMISERS)
def test_minima(method, dtype):
    solution = solve_table(
        MINIMA, lambda f, ends: jl.minimize_scalar(f, ends, method=method), dtype
    )
    assert solution.status.tolist() == [CONVERGED] * 9 + [jl.Status.UNBOUNDED]
    exact = np.array([row[2] for row in MINIMA[:-1]])
    error = np.abs(solution.x[:-1] - exact) / np.where(exact == 0, 1, np.abs(exact))
    assert solution.x.dtype == dtype and error.max() < 4 * np.finfo(dtype).eps ** 0.5
    if method == "brent":
        assert solution.steps[1] <= 6  # A parabola is its own model.
        assert solution.steps[0] <= 15 or dtype == "float32"  # There it ends in rounding noise.


@pytest.mark.parametrize(("method", "rate"), [("golden_section", 0.618034), ("bisection", 0.5)])
def test_interval_shrinks_at_its_rate(method, rate):
    solution = jl.minimize_scalar(
        lambda x: (x - 0.3) ** 2, (0, 1), method=method, trace=True, max_steps=25
    )
    widths = np.asarray(solution.trace.optimality)
    np.testing.assert_allclose(widths[16:] / widths[15:-1], rate, rtol=1e-4)


def test_bisection_is_not_misled_by_a_large_constant_by_nan_or_by_an_inflection():
    table = [
        (lambda x: 1e6 + jnp.cosh(x - 0.3), (0, 1), 0.3),
        (lambda x: x - jnp.log(x), (20, 21), 1),
        (lambda x: x**3 + x**4, (-2, 2), -0.75),
    ]
    solution = solve_table(
        table, lambda f, ends: jl.minimize_scalar(f, ends, method="bisection"), "float64"
    )
    assert solution.success.all()
    np.testing.assert_allclose(solution.x, [row[2] for row in table], rtol=0, atol=1e-8)


@pytest.mark.parametrize("method", MINIMISERS)
def test_bounds_with_multipliers_and_derivatives(method):
    def solve(centre, upper):
        def fun(x):
            return jnp.where((x < 0) | (x > upper), -jnp.inf, 100 * (x - centre) ** 2)

        solution = jl.minimize_scalar(fun, (-1, 0.5, 1), bounds=(0, upper), method=method)
        return solution.x, solution

    slopes = jax.jit(jax.vmap(jax.grad(solve, (0, 1), has_aux=True), (0, None)))
    (by_centre, by_upper), solution = slopes(np.array([-1.0, 2, 5]), 3.0)
    assert np.all(solution.success)
    found = solution.x, by_centre, by_upper, *solution.multipliers[2:4]
    expected = [[0, 2, 3], [0, 1, 0], [0, 0, 1], [200, 0, 0], [0, 0, 400]]
    np.testing.assert_allclose(found, expected, atol=1e-7)
