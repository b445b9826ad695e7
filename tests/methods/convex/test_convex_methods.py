"""What the methods for convex programs, other than the interior-point method, all promise."""

import jax
import numpy as np
import pytest

import jaxopt_lite as jl
from tests.methods.convex import small_programs as programs
from tests.methods.convex.small_programs import Data, padded, random_program

thorough = pytest.mark.thorough
# Each method with the ranks of P that it takes; rank zero alone means `solve_lp`.
ANY_RANK = (0, 1, programs.N)
METHODS = [
    pytest.param("simplex", (0,), id="simplex"),
    pytest.param("seidel", (0,), id="seidel-linear"),
    pytest.param("seidel", (programs.N,), id="seidel-quadratic", marks=thorough),
    pytest.param("active_set", ANY_RANK, id="active_set"),
    pytest.param("admm", ANY_RANK, id="admm"),
    pytest.param("augmented_lagrangian", ANY_RANK, id="augmented_lagrangian"),
]
pytestmark = pytest.mark.parametrize(("method", "ranks"), METHODS)
TOLERANCE = {"float32": 3e-5, "float64": 3e-8}

I2 = np.eye(2)
# A program, its x, and the multipliers that are not zero.
LINEAR = [
    (padded([2, -1], G=[1, 1], h=[1], lb=0), [0, 1], {"ineq": [1], "lower": [3, 0]}),
    (padded([1, 1], G=[[1, 0], [0, 1]], h=[1e20, np.inf], lb=1, ub=1e20), [1, 1], {}),
    (padded([1, 2], A=[[1, 1], [2, 2]], b=[1, 2], lb=0), [1, 0], {"lower": [0, 1]}),
    (padded([1, -1], lb=[2, 0], ub=[2, 3]), [2, 3], {}),
]
QUADRATIC = [
    (padded([0, 0], I2, A=[1, 1], b=[1], lb=0), [0.5, 0.5], {"eq": [-0.5]}),
    (
        padded([-2, -2], np.diag([2, 4]), G=[1, 0], h=[0.6], A=[1, 1], b=[1]),
        [0.6, 0.4],
        {"eq": [0.4], "ineq": [0.4]},
    ),
    (padded([0, 0], I2, G=[-1, 0], h=[-1]), [1, 0], {"ineq": [1]}),
    (padded([0, 0], I2), [0, 0], {}),
]


@pytest.fixture(params=[pytest.param("float32", marks=thorough), "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def solver(method, ranks):
    return programs.solver(method, ranks == (0,))


def test_known_answers(method, ranks, dtype):
    for data, x, multipliers in LINEAR * (0 in ranks) + QUADRATIC * (programs.N in ranks):
        solution, _ = solver(method, ranks)(data, dtype)
        programs.assert_optimal(data, solution, TOLERANCE[dtype])
        assert solution.x.dtype == dtype
        for found, wanted in [
            (solution.x, x),
            *((getattr(solution.multipliers, name), v) for name, v in multipliers.items()),
        ]:
            np.testing.assert_allclose(found[: len(wanted)], wanted, atol=10 * TOLERANCE[dtype])


@pytest.mark.parametrize("kind", ["plain", "degenerate", "badly scaled"])
def test_random_programs_meet_the_kkt_conditions(method, ranks, dtype, kind):
    rng = np.random.default_rng(0)
    for rank in ranks * 10:
        data = random_program(rng, kind, rank)
        solution, derivative = solver(method, ranks)(data, dtype)
        programs.assert_optimal(data, solution, TOLERANCE[dtype])
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(derivative))


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_size_of_the_objective_does_not_matter(method, ranks, dtype, factor):
    data = random_program(np.random.default_rng(1), rank=ranks[-1])
    scaled = data._replace(P=factor * data.P, q=factor * data.q)
    first, second = (solver(method, ranks)(d, dtype)[0] for d in (data, scaled))
    assert second.success
    np.testing.assert_allclose(second.x, first.x, atol=30 * TOLERANCE[dtype])


def test_certificates(method, ranks, dtype):
    rng, solve, tol = np.random.default_rng(2), solver(method, ranks), TOLERANCE[dtype]
    P = None if 0 in ranks else [[1]]
    infeasible = [padded([1], P, G=[1, -1], h=[-1, -1]), padded([1], P, A=[1, 1], b=[1, 2])]
    for data in infeasible + [random_program(rng, "infeasible", rank) for rank in ranks * 5]:
        programs.assert_infeasible(data, solve(data, dtype)[0], tol)
    unbounded = [padded([-1], lb=0), padded([1])] * (0 in ranks)
    unbounded += [random_program(rng, "unbounded", rank) for rank in ranks * 5 if rank < 2]
    for data in unbounded:
        programs.assert_unbounded(data, solve(data, dtype)[0], tol)


def test_bad_data_is_invalid(method, ranks):
    data = random_program(np.random.default_rng(3), rank=ranks[-1])
    bad = [data._replace(lb=data.ub + 1)] + [data._replace(P=-data.P)] * (ranks != (0,))
    for data in bad:
        assert solver(method, ranks)(data)[0].status == jl.Status.INVALID


def test_derivatives_match_finite_differences(method, ranks):
    rng, solve, step = np.random.default_rng(4), solver(method, ranks), 1e-4
    data = random_program(rng, rank=ranks[-1])
    direction = Data(*(rng.normal(size=part.shape) for part in data))

    def moved(size):
        solution, _ = solve(Data(*(a + size * b for a, b in zip(data, direction, strict=True))))
        return jax.tree.leaves((solution.x, solution.value, solution.multipliers))

    derivative = jax.tree.leaves(solve(data, direction=direction)[1])
    for found, ahead, behind in zip(derivative, moved(step), moved(-step), strict=True):
        np.testing.assert_allclose(found, (ahead - behind) / (2 * step), rtol=1e-3, atol=1e-3)


@thorough
@pytest.mark.parametrize("constraints", ["none", "no rows", "one equality"])
def test_absent_constraints_and_integer_data(method, ranks, constraints):
    given = {
        "none": {},
        "no rows": {"G": np.zeros((0, 2)), "h": np.zeros(0), "lb": 1},
        "one equality": {"A": np.array([1, 1]), "b": 2},
    }[constraints]
    if ranks == (0,):
        solution = jl.solve_lp(np.array([1, 1]), **given, method=method)
        value = 2 if given else None
    else:
        solution = jl.solve_qp(np.eye(2, dtype=int), np.array([1, 1]), **given, method=method)
        value = 3 if given else -1
    assert solution.status == (jl.Status.UNBOUNDED if value is None else jl.Status.CONVERGED)
    assert value is None or abs(solution.value - value) < 1e-7


@thorough
def test_an_unreachable_tolerance_stalls_at_the_solution(method, ranks):
    data = random_program(np.random.default_rng(5), rank=ranks[-1])
    solution = programs.solve(data, method, ranks == (0,), tol=1e-30)
    # Rounding may leave no error at all, which meets any tolerance.
    exact = solution.optimality == 0
    assert solution.status == (jl.Status.CONVERGED if exact else jl.Status.STALLED)
    assert solution.optimality < 1e-10


@thorough
def test_a_warm_start_from_another_method_saves_steps(method, ranks):
    data = random_program(np.random.default_rng(6), rank=ranks[-1])
    earlier = programs.solve(data, "interior_point", ranks == (0,))
    nearby = data._replace(q=data.q + 1e-3, h=data.h + 1e-3)
    warm = programs.solve(nearby, method, ranks == (0,), warm_start=earlier)
    programs.assert_optimal(nearby, jax.device_get(warm), TOLERANCE["float64"])
    assert warm.steps <= solver(method, ranks)(nearby)[0].steps - (method != "admm")
