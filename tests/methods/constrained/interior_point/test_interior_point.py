import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite.backend.kernel import launch
from jaxopt_lite.tracing.closure import Closure
from tests.methods import textbook

inf = np.inf
thorough = functools.partial(pytest.param, marks=pytest.mark.thorough)


def terms(x):
    return jnp.stack([1, x[0], x[1], x[2], x[0] ** 2, x[1] ** 2, x[2] ** 2])


@functools.partial(jax.jit, static_argnames="hessian")
def _solve(x0, fun, eq, ineq, bounds, tol, hessian):
    return jl.minimize(
        lambda x: fun @ terms(x),
        x0,
        eq=lambda x: eq @ terms(x),
        ineq=lambda x: ineq @ terms(x),
        bounds=bounds,
        method=jl.interior_point(hessian=hessian),
        tol=tol,
    )


def solve(dtype, x0, fun, eq=(), ineq=(), bounds=(-inf, inf), tol=None, hessian="exact"):
    """Any small problem whose functions are sums of `terms`, on one compiled program."""

    def table(rows, count, filler=(0,)):
        rows = [*rows, *[filler] * (count - len(rows))]
        return np.array([np.pad(np.array(row, float), (0, 7 - len(row))) for row in rows], dtype)

    return _solve(
        np.array(x0, dtype),
        table([fun], 1)[0],
        table(eq, 4),
        table(ineq, 2, (-inf,)),
        tuple(np.full(3, side, dtype) for side in bounds),
        np.array(tolerance(dtype) if tol is None else tol, dtype),
        hessian,
    )


def tolerance(dtype):
    return 1e-5 if dtype == "float32" else 1e-8


def assert_solved(solution, x):
    assert solution.status == jl.Status.CONVERGED, solution
    np.testing.assert_allclose(solution.x, x, atol=100 * tolerance(solution.x.dtype))


# The textbook problems, with a third variable that stays at zero.
TEXTBOOK = {
    "nearest_on_simplex": {
        "fun": [0, 0, 0, 0, 0.5, 0.5],
        "eq": [[-1, 1, 1]],
        "bounds": ([0, 0, -inf], inf),
    },
    "equality_and_inequality": {
        "fun": [0, -2, -2, 0, 1, 2],
        "eq": [[-1, 1, 1]],
        "ineq": [[-0.6, 1]],
    },
    "parabola_and_line": {"fun": [5, -4, -2, 0, 1, 1], "ineq": [[0, 0, -1, 0, 1], [-2, 1, 1]]},
    "half_plane": {"fun": [0, 0, 0, 0, 0.5, 0.5], "ineq": [[1, -1]]},
    "linear": {"fun": [0, 2, -1], "ineq": [[-1, 1, 1]], "bounds": ([0, 0, -inf], inf)},
}
SPHERE = [-3, 0, 0, 0, 1, 1, 1]
SUM = [0, 1, 1, 1]


@pytest.mark.parametrize("name", textbook.PROBLEMS)
def test_textbook_problems(name, dtype):
    case = textbook.PROBLEMS[name]
    solution = solve(dtype, [*case.x0, 0], **TEXTBOOK[name])
    assert_solved(solution, [*case.x, 0])
    atol = 100 * tolerance(dtype)
    np.testing.assert_allclose(solution.value, case.value, atol=atol)
    for field, expected in case.multipliers.items():
        found = getattr(solution.multipliers, field)[: np.size(expected)]
        np.testing.assert_allclose(found, expected, atol=atol)


@pytest.mark.thorough
@pytest.mark.parametrize("name", textbook.PROBLEMS)
def test_textbook_problems_as_users_write_them(name, dtype):
    textbook.check(name, dtype)


@pytest.mark.parametrize(("factor", "offset"), [(1e8, 0), (1e-8, 0), (1, 1e6)])
@pytest.mark.parametrize("constraint_factor", [1, 1e8, 1e-8])
def test_scale_does_not_change_the_answer(factor, offset, constraint_factor, dtype):
    problem = TEXTBOOK["parabola_and_line"]
    fun = factor * np.array(problem["fun"]) + offset * np.eye(6)[0]
    ineq = [constraint_factor * np.array(row) for row in problem["ineq"]]
    assert_solved(solve(dtype, [2, 2, 0], fun, ineq=ineq), [1, 1, 0])


def test_negative_curvature_leads_away_from_a_maximum(dtype):
    assert_solved(solve(dtype, [1.1, 1, 0.9], SUM, [SPHERE]), [-1, -1, -1])


@pytest.mark.parametrize("x0", [(0, 1, 1), (0, -2, 0.5), (0, 0.3, -4)])
def test_a_symmetric_start_does_not_end_at_a_saddle(x0, dtype):
    """Newton steps alone keep x₀ at zero, and end at (0, −√3, 0)."""
    solution = solve(dtype, x0, [0, 0, 1, 0, -1], [SPHERE])
    assert solution.success
    np.testing.assert_allclose(solution.value, -3.25, rtol=1e-4)


def test_dependent_constraints(dtype):
    solution = solve(dtype, [2, -1, 0], SUM, [SPHERE, 2 * np.array(SPHERE)], [SPHERE])
    assert_solved(solution, [-1, -1, -1])


def test_more_equalities_than_variables(dtype):
    eq = [SPHERE, [0, 1, -1], [0, 0, 1, -1], [-1, 0, 0, 0, 1]]
    assert_solved(solve(dtype, [3, 1, 2], SUM, eq), [1, 1, 1])


@pytest.mark.parametrize("limit", [1e6, 1e12, 1e20])
def test_a_far_limit_is_harmless(limit, dtype):
    assert_solved(solve(dtype, [2, -1, 0], SUM, ineq=[SPHERE, [-limit, 1]]), [-1, -1, -1])


def test_fixed_variable(dtype):
    solution = solve(dtype, [2, -1, 0], SUM, [SPHERE], bounds=([-inf, -inf, 1], [inf, inf, 1]))
    assert_solved(solution, [-1, -1, 1])
    assert solution.x[2] == 1
    np.testing.assert_allclose(solution.multipliers.lower, [0, 0, 2], atol=1e-3)


def test_inequalities_with_no_interior(dtype):
    solution = solve(dtype, [3, 1, 2], [0, 0, 0, 0, 1, 1, 1], ineq=[[-3, 1, 1, 1], [3, -1, -1, -1]])
    assert_solved(solution, [1, 1, 1])


def test_restoration_escapes_the_trap_of_waechter_and_biegler(dtype):
    """From this start, no method that keeps to the linearised equalities can converge."""
    eq = [[-1, 0, -1, 0, 1], [-0.5, 1, 0, -1]]
    assert_solved(solve(dtype, [-2, 3, 1], [0, 1], eq, bounds=([-inf, 0, 0], inf)), [1, 0, 0.5])


def test_start_where_every_gradient_is_zero(dtype):
    solution = solve(dtype, [0, 0, 0], [0, 0, 0, 0, 1, 2, 3], [SPHERE])
    assert solution.success
    np.testing.assert_allclose(solution.value, 3, rtol=1e-4)


@pytest.mark.parametrize(
    "constraints",
    [
        {"ineq": [[1, 1], [1, -1]]},
        {"eq": [[1, 0, 0, 0, 1, 1, 1]]},
        {"eq": [[-1, 1], [-2, 1]]},
        {"eq": [SPHERE], "bounds": (2, 3)},
        {"ineq": [SPHERE, [4, -1, -1, -1]]},
    ],
)
def test_infeasible(constraints, dtype):
    solution = solve(dtype, [0.5, 1, 2], [0, 1, 0, 0, 1, 1, 1], **constraints)
    assert solution.status == jl.Status.INFEASIBLE
    assert np.isfinite(solution.x).all()


def test_unbounded(dtype):
    assert solve(dtype, [1, 1, 1], [0, -1], ineq=[[0, -1]]).status == jl.Status.UNBOUNDED


@pytest.mark.thorough
def test_unbounded_beside_a_constraint_that_grows_fast():
    """The logarithm of this slack would fall faster than f, until it overflowed."""
    solution = jl.minimize(
        lambda x: x[0], np.array([0, 0.5]), ineq=lambda x: x[0] - jnp.exp(x[1] ** 2)
    )
    assert solution.status == jl.Status.UNBOUNDED


@pytest.mark.thorough
def test_many_small_gaps_do_not_add_up():
    weights = np.random.default_rng(0).uniform(size=(20_000, 3))
    for tol in np.logspace(-8, -3, 11):
        solution = jl.minimize(jnp.sum, np.ones(3), ineq=lambda x: -weights @ x, tol=tol)
        assert solution.success
        assert solution.value <= 101 * tol  # The least is 0.


@pytest.mark.thorough
def test_multipliers_of_degenerate_equalities_do_not_run_away():
    """Burer, Monteiro and Zhang's stable sets: most constraints have no gradient at a solution."""

    def solve(edges):
        def eq(x):
            return jnp.append(jnp.sum(x[edges[0]] * x[edges[1]], 1), jnp.sum(x**2) - 1)

        x0 = np.ones((10, 2))
        return jl.minimize(lambda x: -jnp.sum(x.sum(0) ** 2), x0, eq=eq, max_steps=300)

    rng, pairs = np.random.default_rng(0), np.transpose(np.triu_indices(10, 1))
    solutions = jax.vmap(solve)(np.array([rng.permutation(pairs)[:14].T for _ in range(100)]))
    assert (solutions.status != jl.Status.INFEASIBLE).all()
    assert np.mean(solutions.optimality < 1e-5) > 0.5


def test_optimal_start_ends_at_once(dtype):
    on_a_bound = solve(dtype, [2, 0.5, 0], [0, -1], bounds=(-2, 2))
    on_constraints = solve(dtype, [1, 1, 0], **TEXTBOOK["parabola_and_line"])
    assert_solved(on_a_bound, [2, 0.5, 0])
    assert_solved(on_constraints, [1, 1, 0])
    assert on_a_bound.steps == on_constraints.steps == 0


def test_unreachable_tolerance_stalls_promptly(dtype):
    solution = solve(dtype, [2, -1, 0], [0, 1, 2, 3], [SPHERE], [[-5, 1]], tol=0)
    assert solution.status == jl.Status.STALLED
    assert solution.steps < 40
    exact = -np.sqrt(3 / 14) * np.arange(1, 4)
    np.testing.assert_allclose(solution.x, exact, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("precision", ["float64", thorough("float32")])
def test_quasi_newton(precision):
    for name, problem in TEXTBOOK.items():
        case = textbook.PROBLEMS[name]
        assert_solved(solve(precision, [*case.x0, 0], **problem, hessian="bfgs"), [*case.x, 0])
    assert_solved(solve(precision, [2, -1, 0], SUM, [SPHERE], hessian="bfgs"), [-1, -1, -1])


@pytest.mark.parametrize("adaptive", [thorough(True), False])
def test_hock_schittkowski_71(adaptive):
    solution = jl.minimize(
        lambda x: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
        np.array([1.0, 5, 5, 1]),
        eq=lambda x: x @ x - 40,
        ineq=lambda x: 25 - jnp.prod(x),
        bounds=(1, 5),
        method=jl.interior_point(adaptive=adaptive),
    )
    assert_solved(solution, [1, 4.7429996, 3.8211500, 1.3794083])
    assert solution.steps <= 10


def test_keeps_to_its_bounds_and_steps_back_from_nan():
    """x₀·log x₀ is undefined on its bound, and a full step takes x₁ below zero."""
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return x[0] * jnp.log(x[0]) - 2 * x[0] + x[1] - jnp.log(x[1]) + x[2] + 4 / x[2]

    bounds = np.array([0, -inf, 1e-12]), None
    for x0 in ([5.0, 20, 3000], [-1.0, 20, 1]):
        solution = jl.minimize(fun, np.array(x0), bounds=bounds, method="interior_point")
        assert_solved(solution, [np.e, 1, 2])
    assert (np.array(seen) >= bounds[0]).all()
    assert (np.array(seen)[:, 1] < 0).any()


def test_many_inequalities():
    """The nearest point of a regular polygon, most of whose sides are folded into the Hessian."""
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    solution = jl.minimize(
        lambda x: jnp.sum((x - 3 * normals[17]) ** 2) / 2,
        np.array([-4.0, 1.0]),
        ineq=lambda x: normals @ x - 1,
    )
    assert_solved(solution, normals[17])
    np.testing.assert_allclose(solution.multipliers.ineq, 2 * np.eye(200)[17], atol=1e-4)
    assert solution.steps <= 15


def test_warm_starts_halve_the_steps_of_a_receding_horizon():
    """A Van der Pol oscillator, whose limits on speed and control come and go."""

    def advance(state, control):
        x, v = state
        return state + 0.1 * jnp.stack([v, (1 - x**2) * v - x + control])

    def dynamics(plan, state):
        before = jnp.concatenate([state[None], plan["states"][:-1]])
        return plan["states"] - jax.vmap(advance)(before, plan["controls"])

    blank = {"states": np.zeros((8, 2)), "controls": np.zeros(8)}

    @jax.jit
    def control(state, earlier):
        return jl.minimize(
            lambda plan, _: jnp.sum(plan["states"] ** 2) + 0.1 * jnp.sum(plan["controls"] ** 2),
            blank,
            args=(state,),
            eq=dynamics,
            ineq=lambda plan, _: -0.6 - plan["states"][:, 1],
            bounds=({"states": None, "controls": -1}, {"states": None, "controls": 1}),
            warm_start=earlier,
        )

    warm, cold_steps, warm_steps = control(np.array([1.0, 0.5]), None), 0, 0
    for _ in range(20):
        state = warm.x["states"][0]
        cold, warm = control(state, None), control(state, warm)
        assert cold.success and warm.success
        np.testing.assert_allclose(warm.value, cold.value, rtol=1e-6)
        cold_steps, warm_steps = cold_steps + cold.steps, warm_steps + warm.steps
    assert warm_steps <= cold_steps / 2


def test_a_small_step_fits_one_kernel():
    case, method = textbook.PROBLEMS["linear"], jl.interior_point()
    problem = jl.Problem(case.fun, **case.constraints)
    solve = Closure.trace(lambda x0: method.update(problem, method.init(problem, x0)), np.ones(2))
    assert not launch.obstacles(solve)


def test_bad_options():
    for options, message in [({"hessian": "sr1"}, "'exact'"), ({"barrier": 0.0}, "positive")]:
        with pytest.raises(ValueError, match=message):
            jl.minimize(jnp.sum, [1.0], eq=jnp.sin, method=jl.interior_point(**options))


def test_an_infimum_that_is_not_attained_ends_at_a_feasible_point():
    solution = jl.minimize(
        lambda x: x[0], jnp.ones(2), eq=lambda x: x[0] * x[1] - 1, bounds=(0, None)
    )
    assert solution.value < 1e-6 and abs(jnp.prod(solution.x) - 1) < 1e-6
