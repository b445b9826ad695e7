"""Mistakes in making and stepping a method get advice."""

import jax.numpy as jnp
import pytest

import jaxopt_lite as jl


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jl.lbfgs(tol=1e-3), "lbfgs has no option 'tol'.*memory.*go to the call"),
        (lambda: jl.lbfgs().init(jnp.sum, 0.0), r"write jl.Problem\(fun\)"),
        (lambda: jl.solve(jnp.sum, 0.0), r"write jl.Problem\(fun\)"),
        (lambda: jl.minimize(jnp.sum, 0.0, method="adam"), "optax.adam"),
        (lambda: jl.Solution(*[0.0] * 8).fun, "no 'fun'. It has: .*value"),
    ],
)
def test_errors_name_the_fix(mistake, message):
    with pytest.raises((AttributeError, TypeError, ValueError), match=message):
        mistake()


def test_a_problem_prints_without_its_private_fields():
    assert repr(jl.FixedPointProblem(jnp.cos)) == "FixedPointProblem(has_aux=False)"


@pytest.mark.parametrize(
    ("build", "option"),
    [
        *[(getattr(jl.line_search, name), "max_trials") for name in ("armijo", "wolfe", "exact")],
        *[(build, "max_inner_steps") for build in (jl.trust_region, jl.newton_cg, jl.gauss_newton)],
        (jl.levenberg_marquardt, "inner_tol"),
    ],
)
def test_a_limit_of_zero_is_refused(build, option):
    with pytest.raises(ValueError, match=f"{option} is 0; it must be positive"):
        jl.minimize(jnp.sum, 0.0, method=build(**{option: 0}))
