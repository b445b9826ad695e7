"""Success means the same in any units, and so does a derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxopt_lite as jl
from tests.problems import rescaled

# For each kind and precision, which makes 2,400 in all.
PROBLEMS = 200


@pytest.mark.parametrize("kind", rescaled.KINDS)
def test_problems_in_random_units(kind, dtype):
    outcome = rescaled.run(kind, dtype, PROBLEMS)
    assert not outcome.false_success.any()
    assert not outcome.wrong_derivative.any()
    assert outcome.solved.mean() >= 0.98


def batch(solve, *cases):
    return jax.jit(jax.vmap(solve))(*(jnp.asarray(column) for column in zip(*cases, strict=True)))


def test_a_tiny_root_is_told_from_zero(dtype):
    def solve(square, start):
        equations = lambda v: jnp.array([v[0] - 1, v[1] ** 2 - square])  # noqa: E731
        return jl.root(equations, jnp.array([1, start]))

    solutions = batch(solve, (1e-14, 1e-3), (1e-14, 1.0), (1e-24, 1.0), (0.0, 1.0))
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.x[:3, 1], [1e-7, 1e-7, 1e-12], rtol=1e-4)
    assert abs(solutions.x[3, 1]) < 1e-4


def test_the_ph_of_sodium_acetate(dtype):
    def balances(c):
        acid, base, h, oh, sodium = c
        return jnp.array(
            [
                h * base - 1.8e-5 * acid,
                h * oh - 1e-14,
                acid + base - 0.1,
                sodium - 0.1,
                h + sodium - oh - base,
            ]
        )

    solution = jl.root(balances, jnp.array([0, 0.1, 1e-7, 1e-7, 0.1]))
    assert solution.success
    np.testing.assert_allclose(solution.x[2], 1.3416e-9, rtol=1e-3)


def test_a_faint_peak(dtype):
    t = jnp.linspace(1, 2, 100)

    def peak(p):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)

    truth = jnp.array([1.2e-8, 1.4, 0.11])
    start = jnp.array([1.5e-8, 1.6, 0.2])
    solution = jl.minimize(lambda p: jnp.sum((peak(p) - peak(truth)) ** 2), start)
    assert solution.success
    np.testing.assert_allclose(jnp.abs(solution.x), truth, rtol=1e-3)


@pytest.mark.parametrize("call", ["least_squares", "minimize"])
def test_a_peak_far_from_zero_is_found_or_fails(call, dtype):
    def solve(centre, height):
        t = centre + jnp.arange(-80, 81) / 16

        def peak(p):
            return p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3]

        def residuals(p):
            return peak(p) - peak([2 * height, centre + 0.5, 0.9, 0.1 * height])

        start = jnp.array([1.5 * height, centre, 1.5, 0])
        if call == "least_squares":
            return jl.least_squares(residuals, start)
        return jl.minimize(lambda p: jnp.sum(residuals(p) ** 2), start)

    cases = [(centre, height) for centre in (1e2, 1e3, 1e4, 1e5, 1e6) for height in (1e-8, 1, 1e4)]
    solutions = batch(solve, *cases)
    right = np.abs(solutions.x[:, 0] / np.array(cases)[:, 1] - 2) < 2 * rescaled.ACCURACY[dtype]
    assert right[solutions.success].all()
    assert solutions.success[: 3 if dtype == "float32" else None].all()


def test_implied_volatilities(dtype):
    def solve(strike, volatility):
        def call(volatility, spot=4753.63, rate=0.0525, time=0.1387):
            spread = volatility * time**0.5
            d = (jnp.log(spot / strike) + rate * time) / spread + spread / 2
            return spot * norm.cdf(d) - strike * np.exp(-rate * time) * norm.cdf(d - spread)

        # A quoted price is not one that the formula gives exactly.
        price = call(volatility) + 1e-4
        return jl.root(lambda v: call(v) - price, bracket=(0.01, 3))

    cases = [(k, v) for k in np.arange(4085.0, 5500, 35) for v in (0.2, 0.35, 0.8)]
    solutions = batch(solve, *cases)
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.x, np.array(cases)[:, 1], rtol=1e-3)


def test_a_flat_program_shares_a_budget_by_its_curvatures(dtype):
    def share(b):
        P = 1e-7 * jnp.diag(jnp.array([2.0, 6.0]))
        return jl.solve_qp(P, jnp.zeros(2), A=jnp.ones((1, 2)), b=b[None]).x

    np.testing.assert_allclose(jax.jacobian(share)(jnp.array(1.0)), [0.75, 0.25], rtol=1e-4)


def test_a_large_budget_with_small_utilities(dtype):
    def spent(budget):
        return jl.minimize(
            lambda v: -(0.05 * v[0] ** 0.64 + 0.4 * v[1] ** 0.36),
            jnp.full(2, 2500.0),
            eq=lambda v: jnp.sum(v) - budget,
            bounds=(0, None),
        ).x[0]

    np.testing.assert_allclose(jax.grad(spent)(5000.0), 0.8633, rtol=1e-3)


@pytest.mark.parametrize("as_bounds", [True, False])
def test_a_small_share_is_not_held_by_its_bound(as_bounds, dtype):
    def share(b):
        solution = jl.minimize(
            lambda x: 0.1 * jnp.sum(x * jnp.log(x)) - x[0] - b * x[1],
            jnp.full(2, 0.5),
            eq=lambda x: jnp.sum(x) - 1,
            **({"bounds": (0, None)} if as_bounds else {"ineq": jnp.negative}),
        )
        return solution.x[1], solution.success

    b = jnp.array([0.2, -0.2, -1.0])
    slopes, success = jax.jit(jax.vmap(jax.grad(share, has_aux=True)))(b)
    expected = jax.nn.sigmoid((b - 1) / 0.1)
    assert success.all()
    np.testing.assert_allclose(slopes, expected * (1 - expected) / 0.1, rtol=1e-2)


@pytest.mark.parametrize("call", ["minimize", "fixed_point", "solve_linear", "constrained"])
def test_a_decaying_tail_does_not_prevent_success(call, dtype):
    n = 70
    source = jnp.zeros(n).at[0].set(1)
    matrix = 6 * jnp.eye(n) - jnp.eye(n, k=1) - jnp.eye(n, k=-1)

    def solve(start):
        if call == "minimize":
            return jl.minimize(lambda x: x @ matrix @ x / 2 - source @ x, start)
        if call == "fixed_point":
            return jl.fixed_point(lambda x: x + (source - matrix @ x) / 6, start)
        if call == "solve_linear":
            return jl.solve_linear(matrix, source, start)
        chain = lambda x: (matrix @ x - source)[:-1]  # noqa: E731
        return jl.minimize(lambda x: x @ x, start, eq=chain)

    solutions = jax.vmap(solve)(jnp.stack([jnp.zeros(n), jnp.ones(n)]))
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.x - np.linalg.solve(matrix, source), 0, atol=1e-5)


@pytest.mark.parametrize("call", ["ball", "split"])
def test_first_order_methods_do_not_overlook_a_flat_variable(call, dtype):
    """Their steps suit the steepest variable, and may never move one in much larger units."""

    def solve(unit, target):
        units = jnp.array([1, 1 / unit])

        def fun(x):
            return 1e-3 * jnp.sum(jnp.cosh(x / units - jnp.array([target, 2])))

        if call == "ball":
            solution = jl.minimize(fun, units, domain=jl.sets.l2_ball(1e9), max_steps=2000)
        else:
            solution = jl.solve_split(fun, jl.sets.box(0, 1e9), units, max_steps=2000)
        return solution.x / units, solution.success

    def with_slope(unit):
        return jax.jvp(lambda t: solve(unit, t), (jnp.array(0.5),), (jnp.array(1.0),), has_aux=True)

    x, slope, success = batch(with_slope, (1.0,), (3.0,), (1e3,), (1e6,), (1e-3,), (1e-6,))
    assert success[:2].all()
    np.testing.assert_allclose(x[success] - np.array([0.5, 2]), 0, atol=rescaled.ACCURACY[dtype])
    np.testing.assert_allclose(slope[success] - np.array([1, 0]), 0, atol=1e-3)


@pytest.mark.parametrize("method", ["brent", "golden_section", "bisection"])
def test_a_tiny_minimiser_in_a_wide_bracket(method, dtype):
    def solve(centre):
        return jl.minimize_scalar(lambda x: jnp.abs(x - centre) ** 1.5, (-1, 2), method=method)

    solutions = batch(solve, (1e-4,), (-3e-9,), (0.0,))
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.x, [1e-4, -3e-9, 0], rtol=1e-3, atol=1e-11)
