"""`check_kkt` at points whose nature is known by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from tests.methods.constrained.sequential import plane
from tests.methods.constrained.sequential.plane import CIRCLE, ONE, XX, XXX, YY, X, Y, at_most_zero


def claim(x, **multipliers):
    zero = np.int32(0)
    return jl.Solution(x, 0.0, None, jl.Multipliers(**multipliers), zero, 0.0, zero, zero)


@jax.jit
def _check(rows, bounds, x, y, lower):
    problem = jl.Problem(
        lambda x: plane.values(x, rows)[0], ineq=lambda x: plane.values(x, rows)[2:], bounds=bounds
    )
    return jl.check_kkt(problem, claim(x, ineq=y, lower=lower))


def check(fun, ineq, x, y, dtype, least=-np.inf, lower=(0, 0)):
    case = plane.Case(fun, x, ineq=ineq, bounds=(least, np.inf))
    vectors = (np.array(vector, dtype) for vector in (y, lower))
    return jax.device_get(_check(*plane.data(case, dtype), *vectors))


def test_a_regular_minimum(dtype):
    report = check(-X, at_most_zero(CIRCLE), (1, 0), (0.5, 0), dtype)
    assert report.satisfied and report.licq and report.strict_complementarity
    assert report.second_order_necessary and report.second_order_sufficient
    assert report.active.ineq.tolist() == [True, False]
    np.testing.assert_allclose(report.curvature, 1, rtol=1e-5)
    assert "ineq[0]\n" in repr(report)
    assert "a strict local minimum" in repr(report)


def test_each_first_order_error_is_measured(dtype):
    disc = at_most_zero(CIRCLE)
    wrong = {
        "stationarity": (check(-X, disc, (1, 0), (0.75, 0), dtype), 0.5),
        "feasibility": (check(XX + YY - 4 * X, disc, (2, 0), (0, 0), dtype), 3),
        "complementarity": (check(-X, disc, (0.5, 0), (1, 0), dtype), 0.75),
        "dual_feasibility": (check(X, disc, (1, 0), (-0.5, 0), dtype), 0.5),
    }
    for name, (report, size) in wrong.items():
        assert not report.satisfied and not report.second_order_sufficient
        for field in wrong:
            np.testing.assert_allclose(getattr(report, field), size * (field == name), atol=1e-6)


def test_multipliers_of_bounds_are_checked_too(dtype):
    idle = (-ONE, -ONE)
    report = check(X + 2 * Y, idle, (0, 0), (0, 0), dtype, least=0, lower=(1, 2))
    assert report.second_order_sufficient and report.curvature == np.inf
    assert report.active.lower.all() and not report.active.upper.any()
    assert not check(X + 2 * Y, idle, (0, 0), (0, 0), dtype, least=0, lower=(1, 1)).satisfied


def test_second_order_tells_stationary_points_apart(dtype):
    # Outside the disc, (0, 1) is a saddle of x² + 2y².
    saddle = check(XX + 2 * YY, at_most_zero(-CIRCLE), (0, 1), (2, 0), dtype)
    assert saddle.satisfied and not saddle.second_order_necessary
    np.testing.assert_allclose(saddle.curvature, -2, rtol=1e-5)
    assert "not a minimum" in repr(saddle)

    # A solve stops just short of an inflection, where the curvature is still positive.
    near = 1e-3 if dtype == "float32" else 3e-5
    inflection = check(XXX + YY, (-ONE, -ONE), (near, 0), (0, 0), dtype)
    assert inflection.satisfied and inflection.curvature > 0
    assert inflection.second_order_necessary and not inflection.second_order_sufficient

    # A constraint that does not press cannot hide a way down.
    weak = check(YY - XX, at_most_zero(-X), (0, 0), (0, 0), dtype)
    assert weak.satisfied and weak.active.ineq[0]
    assert not weak.strict_complementarity and not weak.second_order_sufficient


def test_dependent_gradients(dtype):
    report = check(XX + YY, (ONE - X, 3 * (ONE - X)), (1, 0), (0.5, 0.5), dtype)
    assert report.satisfied and report.second_order_sufficient and not report.licq


def test_equalities_fixed_variables_and_pytrees():
    problem = jl.Problem(
        lambda x: jnp.sum(x["a"] ** 2) + x["b"],
        eq=lambda x: {"sum": jnp.sum(x["a"]) - 2},
        bounds=({"a": None, "b": 3.0}, {"a": None, "b": 3.0}),
    )
    x, lower = {"a": np.ones(2), "b": 3.0}, {"a": np.zeros(2), "b": 1.0}
    report = jl.check_kkt(problem, claim(x, eq={"sum": -2.0}, lower=lower))
    assert report.licq and report.strict_complementarity and report.second_order_sufficient
    assert "eq['sum'], lower['b'], upper['b']" in repr(report)


@pytest.mark.thorough
def test_an_unconstrained_solve():
    problem = jl.Problem(lambda x: jnp.sum(jnp.cosh(x - 1)))
    report = jl.check_kkt(problem, jl.solve(problem, jnp.zeros(2)))
    assert report.second_order_sufficient and report.licq
    np.testing.assert_allclose(report.curvature, 1)


def test_bad_input_is_named():
    x = np.zeros(2)
    with pytest.raises(TypeError, match=r"jl\.Problem"):
        jl.check_kkt(jnp.sum, claim(x))
    with pytest.raises(ValueError, match="composite"):
        jl.check_kkt(jl.Problem(jnp.sum, prox=jl.prox.l1(1.0)), claim(x))
    with pytest.raises(ValueError, match=r"multipliers\.eq has shapes"):
        jl.check_kkt(jl.Problem(jnp.sum, eq=jnp.sum), claim(x, eq=x))
    with pytest.raises(ValueError, match="vmap"):
        jl.check_kkt(jl.Problem(jnp.sum), claim(x).replace(status=np.zeros(2, int)))
