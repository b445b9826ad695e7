"""Each method keeps the theorem, or follows the recurrence, that defines it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_lite as jl

search, thorough = jl.line_search, pytest.mark.thorough
N, L, MU = 5, 10.0, 0.5
_basis = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
A = _basis * np.geomspace(MU, L, N) @ _basis.T
X0 = np.array([1.0, -2.0, 0.5, 1.5, -1.0])
PLAIN = {"self_scaling": False, "interpolate": False}


def quadratic(x):
    return x @ (A @ x) / 2


def convex(x):
    """Least at zero, with third derivatives there."""
    return quadratic(x) + jnp.sum(jnp.expm1(x) - x)


def path(method, steps, fun=quadratic, x0=X0):
    solution = jl.minimize(fun, x0, method=method, tol=0.0, max_steps=steps, trace=True)
    return np.asarray(solution.trace.x)[: int(solution.steps) + 1]


def sizes(points):
    return np.linalg.norm(points, axis=1)


def rare(*values):
    return [pytest.param(value, marks=thorough) for value in values]


@pytest.mark.parametrize(
    "method",
    [
        jl.nonlinear_cg(line_search=search.exact(tol=1e-13)),
        *rare(
            *(
                jl.nonlinear_cg(variant=formula, line_search=search.exact(tol=1e-13))
                for formula in ("fletcher_reeves", "polak_ribiere", "hestenes_stiefel", "dai_yuan")
            ),
            jl.dfp(line_search=search.exact(tol=1e-13), **PLAIN),
            jl.lbfgs(memory=2, line_search=search.exact(tol=1e-13)),
        ),
    ],
)
def test_conjugate_directions_end_in_n_steps(method):
    errors = sizes(path(method, N))
    assert errors[N - 1] > 1e-3
    assert errors[N] < 1e-9


def test_sr1_ends_in_n_plus_one_steps_without_a_search():
    assert sizes(path(jl.sr1(line_search=search.fixed()), N + 2))[-1] < 1e-9


@pytest.mark.parametrize("method", [jl.newton(), *rare(jl.trust_region(trust_radius=10.0))])
def test_newton_converges_quadratically(method):
    errors = sizes(path(method, 6, convex))
    errors = errors[errors > 1e-15]
    assert errors[-1] < 1e-7
    assert np.all(errors[1:] <= errors[:-1] ** 2)


def test_pure_newton_is_the_bare_recurrence():
    # On √(1 + x²) it is x ← −x³, which diverges from beyond 1. On a cap it climbs.
    def fun(x):
        return jnp.sqrt(1 + x[0] ** 2) - x[1] ** 2

    points = path(jl.newton(variant="pure"), 2, fun, np.array([1.1, 3.0]))
    np.testing.assert_allclose(points, [[1.1, 3], [-(1.1**3), 0], [1.1**9, 0]], atol=1e-12)


def test_hybrid_newton_follows_the_gradient_while_the_hessian_is_indefinite():
    def fun(x):
        return (x[0] ** 2 - 1) ** 2 + 3 * x[1] ** 2

    points = path(jl.newton(variant="hybrid"), 12, fun, np.array([0.1, 1.0]))
    move = points[1] - points[0]
    np.testing.assert_allclose(move[0] / move[1], 0.4 * (0.01 - 1) / 6)
    np.testing.assert_allclose(points[-1], [1, 0], atol=1e-12)


@pytest.mark.parametrize("method", [jl.bfgs(), *rare(jl.bfgs(**PLAIN), jl.newton_cg())])
def test_superlinear_convergence(method):
    # A polynomial keeps its relative accuracy near zero, so the tail can be followed far.
    errors = sizes(path(method, 40, lambda x: quadratic(x) + jnp.sum(x**3 + x**4) / 2))
    errors = errors[errors > 1e-40]
    ratios = errors[1:] / errors[:-1]
    assert errors[-1] < 1e-9
    assert np.prod(ratios[-3:]) ** (1 / 3) < min(0.05, np.prod(ratios[:3]) ** (1 / 3) / 5)


@pytest.mark.parametrize(
    "method",
    [
        jl.bfgs(line_search=search.fixed(0.5), **PLAIN),
        jl.dfp(line_search=search.fixed(0.5), **PLAIN),
        jl.lbfgs(memory=3, line_search=search.fixed(0.5), interpolate=False),
        *rare(jl.bfgs(line_search=search.fixed(0.5), cautious=0.7, **PLAIN)),
    ],
)
def test_quasi_newton_updates_are_those_of_the_textbook(method):
    points, pairs, limited = path(method, 8), [], isinstance(method, jl.lbfgs)
    for old, x, new in zip(points, points[1:], points[2:], strict=False):
        s, y = x - old, A @ (x - old)
        if s @ y >= (method.cautious or 0) * np.linalg.norm(A @ old) * (s @ s):
            pairs.append((s, y))
        H = np.eye(N) / np.abs(A @ X0).max()
        if pairs:
            s, y = pairs[-1 if limited else 0]
            H = np.eye(N) * (s @ y) / (y @ y)
        for s, y in pairs[-3:] if limited else pairs:
            if isinstance(method, jl.dfp):
                H = H - np.outer(H @ y, H @ y) / (y @ H @ y)
            else:
                V = np.eye(N) - np.outer(s, y) / (s @ y)
                H = V @ H @ V.T
            H = H + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(new, x - H @ A @ x / 2, atol=1e-11)
    assert method.cautious is None or 0 < len(pairs) < 7


def test_bfgs_with_weak_wolfe_minimises_a_nonsmooth_function():
    def fun(x):
        return 8 * jnp.abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2

    solution = jl.minimize(fun, np.array([-1.2, 1.0]), method=jl.bfgs(line_search=search.wolfe()))
    np.testing.assert_allclose(solution.x, 1, atol=1e-5)


def test_bfgs_leaves_the_saddle_that_a_symmetric_start_leads_to():
    def fun(x):
        return (x[0] * x[1] + 1) ** 2 + (x[0] + x[1]) ** 2 + (x[2] - 1) ** 4

    assert jl.minimize(fun, np.array([2.0, 2.0, 0.0])).value < 1e-8


def test_gradient_descent_and_nesterov_keep_their_bounds():
    # Nesterov's worst function, on which no first-order method is much faster than his.
    n, steps = 201, 100
    best = 1 - np.arange(1, n + 1) / (n + 1)

    def fun(x):
        return jnp.sum(jnp.diff(x - best, prepend=0.0, append=0.0) ** 2) / 8  # L = 1

    def gaps(method):
        points = path(method, steps, fun, np.zeros(n))[1:]
        return np.sum(np.diff(points - best, prepend=0, append=0) ** 2, axis=1) / 8

    k, plain = np.arange(1, steps + 1), gaps(jl.gradient_descent(step_size=1.0))
    accelerated = gaps(jl.nesterov(step_size=1.0, restart=False))
    assert np.all(plain <= best @ best / (2 * k))
    assert np.all(accelerated <= 2 * best @ best / (k + 1) ** 2)
    assert accelerated[-1] < plain[-1] / 3


def test_heavy_ball_has_polyaks_rate():
    rate = (L**0.5 - MU**0.5) / (L**0.5 + MU**0.5)
    errors = sizes(path(jl.heavy_ball(step_size=4 / (L**0.5 + MU**0.5) ** 2, momentum=rate**2), 60))
    assert (errors[60] / errors[30]) ** (1 / 30) == pytest.approx(rate, rel=0.03)


def test_nesterov_with_a_fixed_momentum():
    x = path(jl.nesterov(step_size=0.05, momentum=0.7, restart=False), 6)
    ahead = x[1:-1] + 0.7 * (x[1:-1] - x[:-2])
    np.testing.assert_allclose(x[2:], ahead - 0.05 * ahead @ A, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "steepest"),
    [
        ({"norm": "l1"}, lambda g: g * (np.abs(g) == np.abs(g).max())),
        pytest.param({"norm": "linf"}, lambda g: np.abs(g).sum() * np.sign(g), marks=thorough),
        ({"metric": A}, lambda g: np.linalg.solve(A, g)),
        pytest.param(
            {"preconditioner": lambda g: g / np.diag(A)}, lambda g: g / np.diag(A), marks=thorough
        ),
    ],
)
def test_steepest_descent_in_other_norms_with_a_schedule(options, steepest):
    x = path(jl.gradient_descent(step_size=optax.linear_schedule(0, 0.03, 3), **options), 4)
    assert len(x) == 5
    for k in range(4):
        np.testing.assert_allclose(x[k + 1], x[k] - 0.01 * k * steepest(A @ x[k]), atol=1e-12)


@pytest.mark.parametrize("kind", ["long", *rare("short")])
def test_barzilai_borwein_steps(kind):
    x = path(jl.gradient_descent(barzilai_borwein=kind), 6)
    s = np.diff(x, axis=0)[:-1]
    y = s @ A
    t = np.vecdot(s, s) / np.vecdot(s, y) if kind == "long" else np.vecdot(s, y) / np.vecdot(y, y)
    np.testing.assert_allclose(x[2:], x[1:-1] - t[:, None] * (x[1:-1] @ A), atol=1e-12)


@thorough
def test_warm_start_keeps_the_curvature():
    @jax.jit
    def solve(shift, earlier):
        return jl.minimize(lambda x: convex(x - shift), X0, warm_start=earlier)

    first = solve(0.0, None)
    assert solve(1e-3, first).evaluations < first.evaluations / 2
