"""Step sizes that follow a schedule, and unrolled derivatives through those that adapt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite import compat
from jaxopt_lite.compat.objective import multiclass_logreg
from jaxopt_lite.compat.prox import prox_ridge

STEPS = 0.3 / np.arange(1, 4)
EXPLICIT = np.prod(1 - STEPS)


@pytest.mark.parametrize(
    ("make", "options", "exact"),
    [
        (jl.subgradient, {}, EXPLICIT),
        (jl.proximal_gradient, {}, EXPLICIT),
        (jl.coordinate_descent, {}, EXPLICIT),
        (jl.heavy_ball, {"momentum": 0.0}, EXPLICIT),
        (jl.nesterov, {"momentum": 0.0}, EXPLICIT),
        (jl.proximal_point, {"inner_tol": 1e-6}, 1 / np.prod(1 + STEPS)),
    ],
)
def test_a_schedule_is_followed(make, options, exact):
    method = make(step_size=jl.robbins_monro(0.3), **options)
    solution = jl.minimize(lambda x: x**2 / 2, np.float32(1), method=method, max_steps=3)
    np.testing.assert_allclose(solution.x, exact, rtol=1e-5)


def test_fista_converges_on_a_schedule():
    method = jl.fista(step_size=jl.robbins_monro(0.3, power=0.3))
    solution = jl.minimize(lambda x: (x - 2) ** 2, 0.0, prox=jl.prox.l1(1.0), method=method)
    assert solution.success
    np.testing.assert_allclose(solution.x, 1.5, atol=1e-7)


def test_a_method_without_schedules_says_so():
    with pytest.raises(TypeError, match="anderson takes only a number"):
        jl.fixed_point(jnp.cos, 0.0, method=jl.anderson(step_size=jl.robbins_monro(0.3)))


def by_blocks(weight, data, tol):
    solver = compat.BlockCoordinateDescent(
        multiclass_logreg, prox_ridge, tol=tol, maxiter=2000, implicit_diff=False
    )
    return solver.run(jnp.zeros((5, 3)), weight, data).params


def by_proximal_steps(weight, data, tol, method="proximal_gradient", diff="unrolled"):
    def loss(w):
        return multiclass_logreg(w, data) + weight * jnp.sum(w**2) / 2

    return jl.minimize(loss, jnp.zeros((5, 3)), method=method, diff=diff, tol=tol, max_steps=2000).x


def by_gradient_steps(weight, data, tol):
    return by_proximal_steps(weight, data, tol, "gradient_descent")


@pytest.mark.parametrize(
    "solve",
    [by_blocks, by_gradient_steps, pytest.param(by_proximal_steps, marks=pytest.mark.thorough)],
)
def test_an_unrolled_derivative_converges_with_the_solution(solve, dtype):
    def slope(solve, *options):
        def size(weight, data):
            return jnp.sum(solve(weight, data, 1e-5 if dtype == "float32" else 1e-8, *options) ** 2)

        return jax.jit(jax.jacfwd(size))

    unrolled, implicit = slope(solve), slope(by_proximal_steps, "bfgs", "implicit")
    rng = np.random.default_rng(0)
    for _ in range(150):
        X = rng.normal(size=(30, 5)) * rng.uniform(0.5, 3) + rng.normal(size=5)
        data = X, np.argmax(X @ rng.normal(size=(5, 3)) + rng.normal(size=(30, 3)), axis=1)
        np.testing.assert_allclose(unrolled(0.01, data), implicit(0.01, data), rtol=2e-2)
