"""Errors stay under the bounds of each method's theorem, and the steps are the textbook's."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl

linear_model = pytest.importorskip("sklearn.linear_model")


def misfit(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def soft_maximum(x, A, b):
    return jax.nn.logsumexp(A @ x + b)


@functools.cache
def lasso():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(100, 500))
    b = A[:, :10] @ rng.normal(size=10) + 0.1 * rng.normal(size=100)
    best = linear_model.LassoLars(1 / len(b), fit_intercept=False).fit(A, b).coef_
    return SimpleNamespace(
        problem=jl.Problem(misfit, (A, b), prox=jl.prox.l1(1.0)),
        x0=np.zeros(500),
        least=np.sum((A @ best - b) ** 2) / 2 + np.abs(best).sum(),
        distance=np.linalg.norm(best),
        lipschitz=np.linalg.norm(A, 2) ** 2,
        steps=600,
    )


@functools.cache
def log_sum_exp():
    rng = np.random.default_rng(1)
    A, b, x0 = rng.normal(size=(2000, 1000)), rng.normal(size=2000), rng.normal(size=1000) / 30
    A -= np.exp(b) @ A / np.exp(b).sum()  # This puts the minimum at zero.
    return SimpleNamespace(
        problem=jl.Problem(soft_maximum, (A, b)),
        x0=x0,
        least=np.log(np.exp(b).sum()),
        distance=np.linalg.norm(x0),
        lipschitz=np.max(np.sum(A**2, axis=1)),
        steps=60,
    )


def history(case, method):
    options = {"method": method, "max_steps": case.steps, "tol": 0.0, "trace": True}
    trace = jl.solve(case.problem, case.x0, **options).trace
    return np.asarray(trace.value)[1:] - case.least, np.asarray(trace.x)[1:]


def textbook_lasso(name, steps):
    """The first iterates, each scheme written out in its usual notation, with γ = 1/θ."""
    (A, b), t = lasso().problem.args, 1 / lasso().lipschitz
    x = v = total = np.zeros(500)
    gamma, weight = 1.0, 0.0

    def shrink(u, amount):
        return np.sign(u) * np.maximum(np.abs(u) - amount, 0)

    for _ in range(steps):
        y = x if name == "proximal_gradient" else (1 - gamma) * x + gamma * v
        gradient = A.T @ (A @ y - b)
        total, weight = total + t / gamma * gradient, weight + t / gamma
        if name == "second":
            v = shrink(v - t / gamma * gradient, t / gamma)
        elif name == "third":
            v = shrink(-total, weight)
        else:
            v = x + (shrink(y - t * gradient, t) - x) / gamma
        x = (1 - gamma) * x + gamma * v
        gamma = (np.sqrt(gamma**4 + 4 * gamma**2) - gamma**2) / 2
    return x


CASES = [lasso, pytest.param(log_sum_exp, marks=pytest.mark.thorough)]
SCHEMES = {
    "proximal_gradient": jl.proximal_gradient,
    "fista": functools.partial(jl.fista, restart=False),
    "second": functools.partial(jl.accelerated_mirror, variant=2, restart=False),
    "third": functools.partial(jl.accelerated_mirror, variant=3, restart=False),
}


@pytest.mark.parametrize("make", CASES)
@pytest.mark.parametrize("name", SCHEMES)
def test_proximal_schemes_meet_their_bounds(name, make):
    case = make()
    errors, points = history(case, SCHEMES[name](step_size=1 / case.lipschitz))
    k, scale = np.arange(1, case.steps + 1), case.lipschitz * case.distance**2
    accelerated = 2 * scale / (k + 1) ** 2
    assert (errors >= -1e-10).all()
    assert (errors <= (scale / (2 * k) if name == "proximal_gradient" else accelerated)).all()
    if make is lasso:
        np.testing.assert_allclose(points[29], textbook_lasso(name, 30), atol=1e-12)
        # The faster bound is a real test: without acceleration it fails.
        assert (errors > accelerated).any() == (name == "proximal_gradient")


@pytest.mark.parametrize("make", CASES)
def test_subgradient_method_meets_its_bound(make):
    case = SimpleNamespace(**vars(make()))
    A, b = case.problem.args
    if make is lasso:
        case.problem = jl.Problem(lambda x: misfit(x, A, b) + jnp.sum(jnp.abs(x)))
        # Polyak's iterates never move away from the solution, so they stay in this ball.
        slope = case.lipschitz * case.distance + 2 * np.sqrt(500)
    else:
        slope = np.sqrt(case.lipschitz)
    errors, _ = history(case, jl.subgradient(optimal_value=case.least))
    assert (errors <= slope * case.distance / np.sqrt(np.arange(1, case.steps + 1))).all()
    assert (np.diff(errors) <= 1e-12).all()
    assert errors[-1] < errors[0] / 10


def test_monotone_fista_never_rises_and_keeps_its_rate_with_backtracking():
    case = lasso()
    errors, _ = history(case, jl.fista(monotone=True, restart=False))
    assert (np.diff(errors[np.isfinite(errors)]) <= 1e-12).all()
    # Backtracking keeps t above 0.9/L.
    bound = 2 * case.lipschitz / 0.9 * case.distance**2 / np.arange(2, case.steps + 2) ** 2
    assert not (errors > bound).any()
    assert np.nanmin(errors) < 1e-8


def test_strongly_convex_fista_converges_linearly():
    curvatures = np.geomspace(1e-2, 1, 50)
    problem = jl.Problem(lambda x: jnp.sum(curvatures * x**2) / 2)
    case = SimpleNamespace(problem=problem, x0=np.ones(50), least=0.0, steps=300)
    errors, _ = history(case, jl.fista(step_size=1.0, strong_convexity=1e-2, restart=False))
    assert (errors <= (1 - 0.1) ** np.arange(300) * 50 / 2).all()
