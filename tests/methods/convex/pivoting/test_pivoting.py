import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxopt_lite as jl
from jaxopt_lite.problems.convex.scales import RuizScaling
from tests.methods.convex import small_programs as programs
from tests.methods.convex.small_programs import N, padded, random_program

BEALE = padded(
    [-0.75, 150, -0.02, 6],
    G=[[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]],
    h=[0, 0, 1],
    lb=0,
)


@pytest.mark.parametrize(
    "pricing",
    ["dantzig", *(pytest.param(p, marks=pytest.mark.thorough) for p in ["steepest_edge", "bland"])],
)
def test_simplex_solves_beales_example(pricing):
    solution = programs.solve(BEALE, jl.simplex(pricing=pricing), linear=True)
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.04, 0, 1, 0], atol=1e-14)
    np.testing.assert_allclose(solution.multipliers.ineq[:3], [0, 1.5, 0.05], atol=1e-14)


def test_simplex_escapes_from_a_cycle(monkeypatch):
    """Hall and McKinnon's example cycles with Dantzig's rule and largest pivots, if unscaled."""

    def unscaled(problem):
        return RuizScaling(jnp.ones_like(problem.q), jnp.ones_like(problem.rhs), jnp.ones(()))

    module = importlib.import_module("jaxopt_lite.methods.convex.pivoting.simplex")
    monkeypatch.setattr(module, "equilibrate", unscaled)
    c, G = [-2.3, -2.15, 13.55, 0.4], [[0.4, 0.2, -1.4, -0.2], [-7.8, -1.4, 7.8, 0.4]]
    solution = jl.solve_lp(c, G, [0, 0], lb=0, method=jl.simplex(pricing="dantzig"), max_steps=99)
    assert solution.status == jl.Status.UNBOUNDED
    assert solution.steps > 6  # It went once round the cycle.


def test_simplex_returns_a_vertex_of_an_optimal_face():
    # Every point is optimal, and the variables are free.
    G = np.vstack([np.eye(N), -np.eye(N), np.ones((programs.M - 2 * N, N))])
    data = padded(np.zeros(N), G=G, h=np.r_[np.ones(2 * N), np.full(programs.M - 2 * N, 9)])
    solution = programs.solve(data, jl.simplex(pricing="dantzig"), linear=True)
    assert solution.success
    np.testing.assert_allclose(abs(solution.x), 1, atol=1e-14)


def test_active_set_follows_a_drifting_problem_in_a_step_or_two():
    rng = np.random.default_rng(0)
    data, drift = random_program(rng), 30 * rng.normal(size=(2, N))

    @jax.jit
    def solve(data, earlier):
        return programs.solve(data, "active_set", warm_start=earlier).replace(state=None)

    blank = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(solve, data, None))
    solution, steps = solve(data, blank), []
    for time in np.linspace(0, 7, 100):
        moved = data._replace(q=[np.sin(time), np.cos(time)] @ drift, h=data.h + time / 50)
        solution = jax.device_get(solve(moved, solution))
        programs.assert_optimal(moved, solution, 1e-12)
        steps.append(solution.steps)
    assert np.median(steps) == 1
    assert max(steps[1:]) > 1  # The active set did change.
    assert np.quantile(steps, 0.95) <= 2


@pytest.mark.thorough
def test_seidel_inserts_few_of_many_constraints():
    rng = np.random.default_rng(0)
    G, c = rng.normal(size=(2000, 3)), rng.normal(size=3)
    # Ever tighter constraints are the worst order for an incremental method.
    h = np.linalg.norm(G, axis=1) * np.linspace(1.1, 1, len(G))
    solution = jl.solve_lp(c, G, h, method="seidel")
    assert solution.success
    np.testing.assert_allclose(solution.x, linprog(c, G, h, bounds=(None, None)).x, atol=1e-8)
    assert solution.steps <= 2 * 3 * np.log(len(G))  # Twice Seidel's expectation, n·ln m.


@pytest.mark.thorough
def test_seidels_key_changes_the_path_and_not_the_answer():
    angles = np.linspace(0, 6, 100)
    G, h, c = np.stack([np.cos(angles), np.sin(angles)], axis=1), np.ones(100), np.array([3.0, 4])
    solve = jax.vmap(lambda key: jl.solve_lp(c, G, h, method=jl.seidel(key=key)))
    solutions = jax.jit(solve)(jax.random.split(jax.random.key(0), 8))
    assert solutions.success.all() and len(np.unique(solutions.steps)) > 1
    assert np.allclose(solutions.x, linprog(c, G, h, bounds=(None, None)).x, rtol=0, atol=1e-8)


def test_seidel_refuses_a_singular_hessian():
    with pytest.raises(ValueError, match="needs a positive definite P"):
        jl.solve_qp(np.ones((2, 2)), np.ones(2), lb=0, method="seidel")


@pytest.mark.thorough
def test_seidel_finds_a_traced_singular_hessian_invalid():
    data = random_program(np.random.default_rng(0), rank=N - 1)
    solution, _ = programs.solver("seidel", False)(data)
    assert solution.status == jl.Status.INVALID
    assert np.isfinite(solution.x).all()


def test_wrong_requests_are_explained():
    with pytest.raises(ValueError, match="pricing is 'devex'"):
        jl.simplex(pricing="devex")
    with pytest.raises(ValueError, match="simplex cannot solve a quadratic problem"):
        jl.solve_qp(np.ones((2, 2)), np.ones(2), lb=0, method="simplex")
