"""What the layer promises besides equal solutions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_lite as jl
from jaxopt_lite import compat
from tests.compat.programs import PROGRAMS, THETA, A, C, G, Q, assert_close, call, vector_loss

ITERATIVE = [name for name in PROGRAMS if hasattr(getattr(compat, name), "update")]
USUAL = ("LBFGS", "Bisection")


def bowl(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


@pytest.mark.parametrize(
    "name",
    [n if n in USUAL else pytest.param(n, marks=pytest.mark.thorough) for n in ITERATIVE],
)
def test_updates_reach_the_solution_in_float32(name):
    tol = 1e-4

    @jax.jit
    def loop(theta):
        solver, start, arguments = PROGRAMS[name](compat, theta, tol=tol)
        state = call(solver.init_state, start, arguments=arguments)
        params, state = jax.lax.while_loop(
            lambda step: (step.state.error > tol) & (step.state.iter_num < 500),
            lambda step: call(solver.update, *step, arguments=arguments),
            call(solver.update, start, state, arguments=arguments)
            if start is None
            else compat.OptStep(start, state),
        )
        return params, state, call(solver.l2_optimality_error, params, arguments=arguments)

    with jax.enable_x64(False):
        params, state, error = loop(THETA)
    assert float(state.error) <= tol and float(error) <= 30 * tol
    assert {leaf.dtype.name for leaf in jax.tree.leaves(params)} == {"float32"}


def test_tol_bounds_the_plain_norm_and_maxiter_is_no_error():
    @jax.jit
    @jax.vmap
    def run(scale, tol, maxiter):
        solver = compat.LBFGS(lambda x: scale * vector_loss(x, THETA), tol=tol, maxiter=maxiter)
        params, state = solver.run(jnp.zeros(4))
        return state, solver.l2_optimality_error(params)

    scales, tols = jnp.array([1, 1e-6, 1, jnp.nan]), jnp.array([1e-5, 1e-3, 1e-9, 1e-3])
    state, error = run(scales, tols, jnp.array([99, 99, 2, 99]))
    np.testing.assert_allclose(state.error, error, rtol=1e-6)
    assert state.error[0] <= 1e-5 and state.iter_num[1:3].tolist() == [0, 2]
    assert state.status.tolist() == [0, 0, jl.Status.MAX_STEPS, jl.Status.NONFINITE]


def test_forward_mode_and_second_derivatives():
    def solution(weight):
        solver = compat.ProximalGradient(lambda x: jnp.exp(-x), compat.prox.prox_lasso, tol=1e-12)
        return solver.run(0.0, weight).params  # −log(weight)

    assert jax.jit(jax.jacfwd(jax.jacfwd(solution)))(0.5) == pytest.approx(4.0)


def test_new_numbers_and_integers_do_not_recompile_an_update():
    traces = []

    def loss(x, count, centre, label):
        traces.append(label)
        return bowl(x, centre + count)

    solver = compat.GradientDescent(loss, stepsize=0.5, acceleration=False)
    step = solver.update(0.0, solver.init_state(0.0, 0, 0.0, "a"), 0, 0.0, "a")
    step = solver.update(*step, 1, 0.5, "a")
    traces.clear()
    step = solver.update(step.params + 1, step.state, 2, -1.0, "a")
    start = 0.5 * np.sinh(1.5) + 1
    assert not traces and step.params == pytest.approx(start - 0.5 * np.sinh(start - 1))
    assert (step.state.iter_num, step.state.stepsize) == (3, 0.5)
    solver.stepsize = 0.25
    assert solver.update(0.0, step.state, 0, 1.0, "a").params == pytest.approx(np.sinh(1) / 4)


@pytest.mark.thorough
def test_a_supplied_gradient_is_the_one_used_and_a_list_stays_a_list():
    def opaque(x, centre):
        x = jnp.array(x)
        return jax.lax.stop_gradient(bowl(x, centre)), list(jnp.sinh(x - centre))

    solver = compat.BFGS(opaque, value_and_grad=True, tol=1e-9, maxiter=2)
    step = solver.run([0.0, 1], 2.0)
    solver.maxiter = 50
    params, state = solver.run(step, 2.0)
    assert params == pytest.approx([2, 2]) and type(params) is list and state.iter_num > 2


def test_a_linear_solver_of_the_users_decides_the_derivative():
    def slope(solve):
        solver = compat.FixedPointIteration(lambda x, a: x / 2 + a, implicit_diff_solve=solve)
        return jax.jit(jax.grad(lambda a: solver.run(0.0, a).params))(1.0)

    assert slope(functools.partial(compat.linear_solve.solve_lu, ridge=-0.5)) == pytest.approx(1)


def test_run_iterator_passes_batches_and_calls_pre_update():
    seen = []

    def pre_update(params, state, data):
        seen.append(float(data))
        return 2 * params, state

    def loss(x, data):
        return (x - data) ** 2 / 2

    solver = compat.OptaxSolver(loss, optax.sgd(0.5), pre_update=pre_update, maxiter=2, jit=False)
    params, state = solver.run_iterator(1.0, iter([9.0, 4.0, 2.0, 7.0]))
    assert (params, state.value, state.iter_num, seen) == (4, 8, 2, [4, 2])
    with pytest.raises(NotImplementedError, match="pre_update"):
        solver.run(1.0, 1.0)


@pytest.mark.thorough
def test_scipy_callback_sees_each_step_and_can_stop():
    seen = []

    def callback(x):
        seen.append(x)
        if len(seen) == 2:
            raise StopIteration

    params, info = compat.ScipyMinimize(fun=bowl, callback=callback).run(jnp.zeros(2), 3.3)
    assert info.iter_num == 2 and not info.success and (params == seen[1]).all()
    assert info.hess_inv.shape == (2, 2)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method", ["CG", "Newton-CG", "TNC", "SLSQP", "trust-constr", "Nelder-Mead"]
)
def test_scipy_methods_by_name(method):
    params, info = compat.ScipyMinimize(fun=bowl, method=method, tol=1e-6).run(jnp.zeros(2), 1.3)
    assert info.success and params == pytest.approx(1.3, abs=1e-5)


@pytest.mark.thorough
def test_madsen_nielsen_stops_on_either_test():
    @jax.jit
    @jax.vmap
    def error(xtol, gtol):
        options = {"stop_criterion": "madsen-nielsen", "xtol": xtol, "gtol": gtol}
        solver, start, arguments = PROGRAMS["LevenbergMarquardt"](compat, THETA, **options)
        return solver.run(start, *arguments).state.error

    by_step, by_gradient, tight = error(jnp.array([1e-2, 0, 0]), jnp.array([0, 1e-3, 1e-9]))
    assert tight < 2e-9 < min(by_step, by_gradient) and max(by_step, by_gradient) < 1e-2


@pytest.mark.thorough
def test_a_program_on_pytrees_from_a_function_and_its_infeasible_twin():
    def objective(x, c):
        return x["x"] @ (Q @ x["x"] / 2 + c)

    @jax.jit
    @jax.vmap
    def run(limit):
        solver = compat.OSQP(fun=objective, matvec_A=lambda A, x: [A @ x["x"]], tol=1e-8)
        rows = {"x": jnp.vstack([G, -G[:1]])}, {"x": jnp.array([-0.1, 0.1, 5.0, limit])}
        data = C, (A, [jnp.ones(1)]), rows
        return solver.run(solver.init_params({"x": jnp.zeros(4)}, *data), *data)

    params, state = run(jnp.array([9.0, -1.0]))
    # Copies, since JAX 0.10 keeps a NumPy array at 32 bits once it has traced it in that mode.
    expected = jl.solve_qp(Q.copy(), C.copy(), G.copy(), [-0.1, 0.1, 5.0], A.copy(), [1.0]).x
    assert state.status.tolist() == [compat.BoxOSQP.SOLVED, compat.BoxOSQP.PRIMAL_INFEASIBLE]
    assert_close(params.primal["x"][0], expected, 1e-6)


@pytest.mark.parametrize(
    "build, named",
    [
        (lambda: compat.LevenbergMarquardt(bowl, jac_fun=bowl), "jac_fun"),
        (lambda: compat.LevenbergMarquardt(bowl, stop_criterion="other"), "stop_criterion"),
        (lambda: compat.ScipyMinimize(fun=bowl, method="Powell"), "Powell"),
        (lambda: compat.ScipyMinimize(fun=bowl, options={"initial_simplex": 1}), "initial_simplex"),
        (lambda: compat.NonlinearCG(bowl, method="other"), "method"),
        (lambda: compat.LBFGS(bowl, unknown=1), "unknown"),
        (lambda: compat.OSQP(fun=bowl, matvec_Q=bowl), "matvec_Q"),
        (lambda: compat.Bisection(jnp.exp, 0.0, 1.0).init_state(), "same sign"),
        (lambda: compat.ScipyLeastSquares, "jl.least_squares"),
    ],
)
def test_what_cannot_be_done_is_named(build, named):
    with pytest.raises((NotImplementedError, ValueError, TypeError, AttributeError), match=named):
        build()
