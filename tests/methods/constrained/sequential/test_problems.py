"""Each method on easy, awkward and impossible problems, with one program for each dtype."""

import jax
import numpy as np
import pytest

import jaxopt_lite as jl
from tests.methods import textbook
from tests.methods.constrained.sequential import plane

METHODS = {
    "sqp": jl.sqp(),
    "sqp_bfgs": jl.sqp(hessian="bfgs"),
    "augmented_lagrangian": jl.augmented_lagrangian(),
    "quadratic_penalty": jl.penalty(),
    "l1_penalty": jl.penalty(variant="l1"),
    "barrier": jl.barrier(),
    "uzawa": jl.uzawa(),
}
thorough = pytest.mark.thorough
NAMES = [
    name if name in ("sqp", "augmented_lagrangian") else pytest.param(name, marks=thorough)
    for name in METHODS
]


@pytest.fixture(params=["float32", pytest.param("float64", marks=thorough)])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def iterates(solution):
    return solution.trace.x[: solution.steps + 1]


@pytest.mark.parametrize("name", NAMES)
def test_finds_points_and_multipliers(name, dtype):
    cases = plane.STRICTLY_CONVEX | ({} if name == "uzawa" else plane.OTHERS)
    tol = 2e-4 if dtype == "float32" else 2e-7
    for label, case in cases.items():
        solution = plane.solve(METHODS[name], case, dtype)
        if (name, label, dtype) == ("barrier", "rosenbrock", "float32"):
            # The last stages in this narrow valley are too ill-conditioned for the dtype.
            assert solution.optimality < 1e-4
        else:
            assert solution.success, (label, solution)
        # The circle's problems have two solutions, mirror images.
        x = np.abs(solution.x) if case.eq is plane.CIRCLE else solution.x
        np.testing.assert_allclose(x, case.x, atol=tol * max(*case.x, 1), err_msg=label)
        found = np.r_[solution.multipliers.eq, solution.multipliers.ineq]
        assert (found[1:] >= 0).all()
        if case.multipliers is not None:
            np.testing.assert_allclose(found, case.multipliers, atol=tol, err_msg=label)
        lower, upper = case.bounds
        assert ((iterates(solution) >= lower) & (iterates(solution) <= upper)).all()
    assert plane.solve(METHODS[name], cases["optimal_start"], dtype).steps == 0


@thorough
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("problem", textbook.PROBLEMS)
def test_textbook_problems(problem, name, dtype):
    if (name, problem) == ("uzawa", "linear"):
        pytest.skip("Dual ascent needs a strictly convex objective.")
    textbook.check(problem, dtype, method=METHODS[name])


@pytest.mark.parametrize("name", NAMES)
def test_failures_have_true_statuses(name, dtype):
    for label, case in plane.INFEASIBLE.items():
        solution = plane.solve(METHODS[name], case, dtype)
        assert solution.status == jl.Status.INFEASIBLE, (label, solution)
        assert np.isfinite(solution.x).all()
    unbounded = plane.solve(METHODS[name], plane.UNBOUNDED, dtype)
    assert unbounded.status == jl.Status.UNBOUNDED

    case = plane.OTHERS["rosenbrock"]
    beyond_reach = plane.solve(METHODS[name], case, dtype, tol=1e-30)
    assert beyond_reach.status == jl.Status.STALLED
    assert beyond_reach.steps < 1000
    np.testing.assert_allclose(beyond_reach.x, case.x, atol=1e-4)


@thorough
@pytest.mark.parametrize("label", ["linear", "start_at_the_centre"])
def test_uzawa_claims_nothing_without_strict_convexity(label, dtype):
    solution = plane.solve(METHODS["uzawa"], plane.OTHERS[label], dtype)
    assert solution.status in (jl.Status.STALLED, jl.Status.MAX_STEPS)
    assert np.isfinite(solution.x).all()


def test_sqp_takes_newton_steps(dtype):
    assert plane.solve(METHODS["sqp"], plane.STRICTLY_CONVEX["mixed"], dtype).steps <= 2
    # Plain backtracking would refuse full steps along this circle.
    solution = plane.solve(METHODS["sqp"], plane.OTHERS["maratos"], dtype)
    errors = np.abs(iterates(solution) - (1, 0)).max(axis=1)
    assert solution.steps <= 6
    assert (errors[2:] <= 5 * errors[1:-1] ** 2 + 1e-6).all()


@thorough
def test_barrier_stays_inside_after_phase_one(dtype):
    x, y = iterates(plane.solve(METHODS["barrier"], plane.PARABOLA, dtype)).T
    inside = (x**2 < y) & (x + y < 2)
    assert not inside[0]
    assert inside[np.argmax(inside) :].all()


@thorough
def test_only_the_quadratic_penalty_grows_without_limit(dtype):
    def psi(name):
        case = plane.STRICTLY_CONVEX["half_plane"]
        return plane.solve(METHODS[name], case, dtype).state.inner.psi

    assert psi("quadratic_penalty").penalty[1] >= 1e5
    assert psi("augmented_lagrangian").penalty[1] <= 100
    # The multiplier is 1.
    assert 1 <= psi("l1_penalty").cap[1] <= 20
