"""`least_squares` against closed forms, published minima and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxopt_lite as jl

METHODS = ["levenberg_marquardt", "gauss_newton"]
DEFAULT_FIRST = [METHODS[0], pytest.param(METHODS[1], marks=pytest.mark.thorough)]
TIMES = np.linspace(0, 3, 20)
DECAY = 2 * np.exp(-1.3 * TIMES) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=20)
TIGHTEST = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def run(function, *inputs):
    return jax.tree.map(np.asarray, jax.jit(function)(*inputs))


def decay(p, y=DECAY, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES.astype(p.dtype)) + p[2] - y.astype(p.dtype)


def scipy_fit(y=DECAY, **options):
    return optimize.least_squares(decay, np.ones(3), args=(y, np), **TIGHTEST, **options)


def test_gauss_newton_takes_one_step_on_a_linear_fit_and_gives_its_covariance():
    A = np.vander(TIMES, 3)

    def fit(x, covariance):
        def residual(x):
            return A @ x["w"] - DECAY

        return jl.least_squares(residual, x, method="gauss_newton", covariance=covariance)

    scaled, absolute = run(lambda x: (fit(x, True), fit(x, "absolute")), {"w": np.zeros(3)})
    exact, covariance = np.polyfit(TIMES, DECAY, 2, cov=True)
    assert scaled.success and scaled.steps == 1
    np.testing.assert_allclose(scaled.x["w"], exact, rtol=1e-10)
    np.testing.assert_allclose(scaled.covariance, covariance, rtol=1e-10)
    np.testing.assert_allclose(scaled.standard_errors["w"], np.diag(covariance) ** 0.5, rtol=1e-10)
    np.testing.assert_allclose(absolute.covariance, np.linalg.inv(A.T @ A), rtol=1e-10)


def test_covariance_is_infinite_without_rank_and_absent_unless_asked_for():
    def fit(x, **options):
        return jl.least_squares(lambda x: (x[0] + x[1]) * TIMES - DECAY, x, **options)

    assert np.isposinf(run(lambda x: fit(x, covariance=True).standard_errors, np.ones(2))).all()
    assert not hasattr(jax.eval_shape(fit, np.ones(2)), "covariance")


@pytest.mark.parametrize(
    ("method", "order"),
    [pytest.param(METHODS[0], 1.2, marks=pytest.mark.thorough), (METHODS[1], 1.8)],
)
def test_converges_fast_where_the_residuals_vanish(method, order):
    exact = np.array([2, 1.3, 0.5])
    y = decay(exact, 0 * DECAY, np)
    solution = run(lambda x: jl.least_squares(decay, x, y, method=method, trace=True), np.ones(3))
    error = np.linalg.norm(solution.trace.x[: solution.steps + 1] - exact, axis=1)
    assert solution.success and error[-1] < 1e-8
    assert (error[-2:] <= error[-3:-1] ** order + 1e-15).all()


@pytest.mark.parametrize("method", DEFAULT_FIRST)
def test_scales_starts_and_tolerances(method, dtype):
    def fit(scale, units, start, tol):
        def residual(x):
            return scale * decay(x / units)

        return jl.least_squares(residual, start * units, method=method, tol=tol)

    exact, ones = scipy_fit().x, np.ones(3)
    tol = 1e-8 if dtype == "float64" else 1e-5
    cases = [
        (1, ones, ones, tol),
        (1e8, ones, ones, tol),
        (1e-8, ones, ones, tol),
        (1, [1e6, 1e-6, 1], ones, tol),
        (1, ones, [0, 1, 1e-12], tol),  # One column of J is zero.
        (1, ones, exact, 100 * tol),
        (1, ones, ones, 0),
    ]
    inputs = [np.array(part, dtype) for part in zip(*cases, strict=True)]
    solution = run(jax.vmap(fit), *inputs)
    assert solution.status.tolist() == [jl.Status.CONVERGED] * 6 + [jl.Status.STALLED]
    assert solution.x.dtype == dtype and solution.steps[5] == 0
    assert solution.evaluations[:6].max() < 25 and solution.evaluations[6] < 100
    np.testing.assert_allclose(solution.x / inputs[1], np.tile(exact, (7, 1)), rtol=10 * tol)


# Residuals, a start and the least value. Those with names are from Moré, Garbow and Hillstrom.
TEN = np.arange(1.0, 11)
AWKWARD = [
    (lambda x: (x[0] + x[1]) * TEN - 1, [1, 2], 15 / 14),  # J lacks rank.
    (lambda x: x[0] * x[1] * TEN - 1, [1, 2], 15 / 14),
    (lambda x: x[0] ** 2 + x[1] ** 2 - 1, [2, 3], 0),  # fewer residuals than unknowns
    (lambda x: x[0] ** 2 + 1, [1.3, 5], 0.5),  # J vanishes at the solution.
    (lambda x: x**2, [1, 2], 0),
    (lambda x: x, [1, 2], 0),
    (lambda x: jnp.log(x), [20, 0.1], 0),  # A full step lands on NaN.
    (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], 0),  # Brown, badly scaled
    (lambda x: 2 + 2 * TEN - jnp.exp(TEN * x[0]) - jnp.exp(TEN * x[1]), [0.3, 0.4], 62.181091),
    (lambda x: jnp.abs(x[0]) + 1 + x[0] / 2, [1, 2], None),  # At a kink the step shrinks to zero.
]


@pytest.mark.parametrize("method", DEFAULT_FIRST)
def test_awkward_problems_end_with_a_true_status(method):
    def padded(function):
        return lambda x: jnp.append(jnp.asarray(function(x)), jnp.zeros(10))[:10]

    def fit(start, which):
        def residual(x):
            return jax.lax.switch(which, [padded(row[0]) for row in AWKWARD], x)

        return jl.least_squares(residual, start, method=method)

    cases = np.array([row[1] for row in AWKWARD], float), np.arange(len(AWKWARD))
    solution = run(lambda cases: jax.lax.map(lambda case: fit(*case), cases), cases)
    values = np.array([row[2] for row in AWKWARD], float)
    right = np.isclose(solution.value, values, rtol=1e-7, atol=1e-16)
    assert np.isfinite(solution.x).all() and solution.status[-1] == jl.Status.STALLED
    assert (right >= solution.success).all()
    # Without damping, Jennrich and Sampson's problem (last but one) is out of reach.
    assert solution.success[: 9 if method == "levenberg_marquardt" else 8].all(), solution.status


def test_digits_of_an_ill_conditioned_fit_with_a_tiny_gradient():
    exact = np.array([0.1, 1, 0.9, 3, 1.5, 5])

    def model(p):
        return jnp.sum(p[::2] * jnp.exp(-p[1::2] * TIMES[:, None] / 3), axis=1)

    start = np.array([1, 0.3, 5, 5.5, 6, 7.5])
    solution = run(lambda x: jl.least_squares(lambda p: model(p) - model(exact), x), start)
    assert solution.success
    np.testing.assert_allclose(solution.x, exact, rtol=1e-7)


def test_weak_parameter_does_not_leap_onto_a_plateau():
    def residual(p):
        return p[0] * (1 - jnp.exp(-p[1] * TEN)) - 300 * (1 - np.exp(-0.4 * TEN))

    solution = run(lambda x: jl.least_squares(residual, x), np.ones(2))
    np.testing.assert_allclose(solution.x, [300, 0.4], rtol=1e-7)


@pytest.mark.parametrize(
    ("method", "matrix_free"),
    [
        (METHODS[0], False),
        pytest.param(METHODS[1], False, marks=pytest.mark.thorough),
        pytest.param(METHODS[0], True, marks=pytest.mark.thorough),
    ],
)
def test_bounds_are_never_crossed_and_have_multipliers(method, matrix_free):
    rng = np.random.default_rng(1)
    A, b = rng.normal(size=(40, 8, 6)) + 1, 3 * rng.normal(size=(40, 8))
    lower, upper = np.array([0, 0, 0, -0.5, -np.inf, 0]), np.array([1, np.inf, 0.3, 0.5, 0.1, 2])
    seen = []

    def fit(A, b):
        def residual(x):
            jax.debug.callback(seen.append, x)
            return A @ x - b

        options = {"bounds": (lower, upper), "method": method, "matrix_free": matrix_free}
        return jl.least_squares(residual, jnp.full(6, 5.0), **options)

    solution = run(lambda data: jax.lax.map(lambda pair: fit(*pair), data), (A, b))
    exact = [
        optimize.lsq_linear(*pair, (lower, upper), "bvls").x for pair in zip(A, b, strict=True)
    ]
    gradient = np.einsum("bij,bi->bj", A, np.einsum("bij,bj->bi", A, exact) - b)
    assert solution.success.all() and solution.steps.max() < 15
    assert (lower <= np.array(seen)).all() and (np.array(seen) <= upper).all()
    np.testing.assert_allclose(solution.x, exact, atol=1e-7)
    np.testing.assert_allclose(solution.multipliers.lower, np.maximum(gradient, 0), atol=1e-6)
    np.testing.assert_allclose(solution.multipliers.upper, np.maximum(-gradient, 0), atol=1e-6)


@pytest.mark.parametrize(
    "loss",
    [
        "soft_l1",
        *(pytest.param(name, marks=pytest.mark.thorough) for name in ("huber", "cauchy", "arctan")),
    ],
)
def test_robust_losses_agree_with_scipy(loss):
    y = DECAY + 3 * (np.arange(20) % 7 == 3)
    solution = run(lambda x: jl.least_squares(decay, x, y, loss=loss, loss_scale=0.2), np.ones(3))
    peer = scipy_fit(y, loss=loss, f_scale=0.2)
    assert solution.success
    np.testing.assert_allclose([*solution.x, solution.value], [*peer.x, peer.cost], rtol=1e-6)


def test_complex_residuals_with_a_loss_of_their_modulus_and_aux():
    # The geometric median of a triangle is where its sides subtend 120°.
    corners = np.array([-1, 1, 5j]) * np.exp(0.4j)

    def fit(z):
        def residual(z):
            return {"far": z - corners, "none": 0 * z.real}, 2 * z

        return jl.least_squares(residual, z, loss="huber", loss_scale=0.1, has_aux=True)

    solution = run(fit, 0j)
    np.testing.assert_allclose(solution.aux / 2, 1j / 3**0.5 * np.exp(0.4j), atol=1e-6)
    np.testing.assert_allclose(solution.value, 0.1 * (5 + 3**0.5) - 0.015)


@pytest.mark.parametrize("reverse_only", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_derivatives_use_the_true_hessian(reverse_only):
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x * x, x), lambda x, g: (2 * x * g,))
    square = square if reverse_only else jnp.square

    def solve(a):  # x² = a − ½, with a large residual: JᵀJ would give a slope of 4/9.
        return jl.least_squares(lambda x: [square(x) - a, x], 2.0).x

    np.testing.assert_allclose(run(jax.value_and_grad(solve), 1.5), [1, 0.5], rtol=1e-7)
    if not reverse_only:
        np.testing.assert_allclose(run(jax.hessian(solve), 1.5), -0.25, rtol=1e-6)


def test_large_problem_is_matrix_free():
    n = 20_000  # Its Jacobian would take 6 GB.
    exact = np.sin(np.arange(n) / 50)

    def measure(x):
        return jnp.sinh(x), jnp.diff(x)

    def residual(x):
        return jax.tree.map(jnp.subtract, measure(x), measure(exact))

    solution = run(lambda x: jl.least_squares(residual, x), np.zeros(n))
    assert solution.success and solution.steps < 12
    np.testing.assert_allclose(solution.x, exact, atol=1e-7)


def test_step_with_a_given_scale_is_the_damped_solve():
    A, scale = np.vander(TIMES, 2), np.array([1.0, 10])
    method = jl.levenberg_marquardt(damping=0.5, scale=scale)
    solution = jl.least_squares(lambda x: A @ x - DECAY, np.zeros(2), method=method, max_steps=1)
    metric = np.max(np.sum(A**2, axis=0) * scale**2) * np.diag(scale**-2)
    np.testing.assert_allclose(solution.x, np.linalg.solve(A.T @ A + 0.5 * metric, A.T @ DECAY))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "hubert"}, "'huber'"),
        ({"loss": jnp.sum}, "array of its shape"),
        ({"loss_scale": 0}, "positive"),
        ({"covariance": "yes"}, "absolute"),
        ({"has_aux": True}, "pair"),
        ({"method": "fista"}, "gauss_newton, levenberg_marquardt"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        jl.least_squares(decay, np.ones(3), **options)
