"""The stages against their closed forms, other inner methods, and bad options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from tests.methods import textbook

thorough = pytest.mark.thorough
# Minimise x²/2 with x ≥ 1. Newton's method solves a quadratic stage in one step.
HALF_LINE = jl.Problem(lambda x: x**2 / 2, ineq=lambda x: 1 - x)
STAGE = np.arange(1.0, 5.0)


@pytest.mark.parametrize(
    ("method", "minimisers"),
    [
        (jl.augmented_lagrangian(inner="newton", penalty=9.0), 1 - 0.1**STAGE),
        pytest.param(
            jl.penalty(inner="newton", penalty=10.0), 1 / (1 + 0.1**STAGE), marks=thorough
        ),
        pytest.param(
            jl.uzawa(inner="newton", step_size=0.5), 1 - 0.5 ** (STAGE - 1), marks=thorough
        ),
        # Below the multiplier, the l1 function x²/2 + ρ(1 − x) is least at x = ρ.
        (jl.penalty(inner="newton", variant="l1", penalty=0.2, growth=2.0), [0.2, 0.4, 0.8]),
    ],
    ids=["augmented_lagrangian", "quadratic", "uzawa", "l1"],
)
def test_path_passes_through_the_minimiser_of_each_stage(method, minimisers):
    path = np.asarray(jl.solve(HALF_LINE, -1.0, method=method, trace=True, max_steps=30).trace.x)
    distances = np.nanmin(np.abs(path[:, None] - minimisers), axis=0)
    np.testing.assert_allclose(distances, 0, atol=1e-10)


@thorough
def test_barrier_follows_the_central_path():
    method = jl.barrier(inner="newton", barrier=1.0)
    path = np.asarray(jl.solve(HALF_LINE, 3.0, method=method, trace=True, max_steps=99).trace.x)
    slacks = (np.sqrt(1 + 4 * 0.1**STAGE) - 1) / 2
    assert (np.nanmin(np.abs((path[:, None] - 1) / slacks - 1), axis=0) < 0.1).all()


@thorough
@pytest.mark.parametrize("inner", ["lbfgs", "newton_cg", "trust_region", "nonlinear_cg", "fista"])
def test_any_inner_method(inner):
    method = jl.augmented_lagrangian(inner=inner)
    textbook.check("parabola_and_line", "float64", method=method)


def test_a_large_problem_forms_no_matrix():
    size = 30_011

    def solve(x0):
        ring = lambda x: x**2 + jnp.roll(x, 1) ** 2 - 1  # noqa: E731
        return jl.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x0, ineq=ring, bounds=(0, 2)).x

    program = str(jax.make_jaxpr(solve)(jnp.zeros(size)))
    assert f"[{size}]" in program
    assert f"{size},{size}]" not in program


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jl.penalty(variant="l3"), "variant is 'l3'"),
        (lambda: jl.penalty(penalty=0.0), "penalty is 0.0"),
        (lambda: jl.barrier(growth=0.5), "growth is 0.5"),
        (lambda: jl.uzawa(step_size=-1.0), "step_size is -1.0"),
        (lambda: jl.uzawa(inner=jl.lbfgs), "a method or its name"),
        (lambda: jl.sqp(hessian="sr1"), "hessian is 'sr1'"),
        (lambda: jl.augmented_lagrangian(inner="lbgfs"), "Did you mean 'lbfgs'"),
        (lambda: jl.penalty(inner="sqp"), "sqp cannot solve a smooth problem"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jl.solve(HALF_LINE, 0.0, method=make())
