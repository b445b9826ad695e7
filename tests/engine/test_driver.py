"""The keywords that every call shares."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl

START = np.array([-1.2, 1.0])


def rosenbrock(x, a=1.0):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2


def test_trace_records_the_start_and_each_step():
    solution = jl.minimize(rosenbrock, START, trace=True, max_steps=80)
    value, optimality, x = map(np.asarray, solution.trace)
    last = int(solution.steps)
    assert value.shape == (81,) and x.shape == (81, 2)
    np.testing.assert_array_equal(x[[0, last]], [START, solution.x])
    np.testing.assert_allclose(value[: last + 1], rosenbrock(x[: last + 1].T), atol=1e-12)
    assert optimality[last] == solution.optimality
    assert np.isnan(value[last + 1 :]).all()


def test_a_warm_start_saves_steps_even_from_a_bare_point():
    cold = jl.minimize(rosenbrock, START, (1.0,))
    warm = jl.minimize(rosenbrock, START, (1.01,), warm_start=cold)
    bare = jl.minimize(rosenbrock, START, (1.01,), warm_start=cold.replace(state=None))
    np.testing.assert_allclose([warm.x[0], bare.x[0]], 1.01, atol=1e-7)
    assert warm.steps <= bare.steps < cold.steps / 2


def test_a_solution_can_be_the_carry_of_a_scan():
    def track(previous, a):
        solution = jl.minimize(rosenbrock, START, (a,), warm_start=previous)
        return solution, solution.x[0]

    targets = np.linspace(1, 1.1, 4)
    found = jax.lax.scan(track, jl.minimize(rosenbrock, START, (1.0,)), targets)[1]
    np.testing.assert_allclose(found, targets, atol=1e-7)


def test_a_solution_survives_pickling():
    solution = jl.minimize(rosenbrock, START, (1.0,))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).x, solution.x)


def test_throw_raises_eagerly_and_under_jit_and_vmap():
    def solve(max_steps):
        return jl.minimize(rosenbrock, START, (1.0,), max_steps=max_steps, throw=True).x

    with pytest.raises(jl.SolveError, match="MAX_STEPS: the steps ran out"):
        solve(2)
    batched = jax.jit(jax.vmap(solve))
    np.testing.assert_allclose(batched(np.full(3, 200)), 1, atol=1e-7)
    with pytest.raises(Exception, match="1 of 3 problems failed"):
        jax.block_until_ready(batched(np.array([200, 2, 200])))


def test_repr_says_what_happened_and_what_to_try():
    solution = jl.minimize(rosenbrock, START, (1.0,), max_steps=2)
    assert "MAX_STEPS after 2 steps" in repr(solution) and "Raise max_steps" in repr(solution)
    batch = solution.replace(status=np.array([0, 0, 3]), steps=np.array([4, 9, 0]))
    assert "CONVERGED: 2, in 4 to 9 steps" in repr(batch) and "NaN or infinity" in repr(batch)


@pytest.mark.parametrize(("batch", "shown"), [(None, "optimality="), (200, "200/200")])
def test_progress_shows_one_bar(batch, shown, capsys):
    def solve(a):
        return jl.minimize(rosenbrock, START, (a,), progress=True).success

    run = jax.jit(jax.vmap(solve) if batch else solve)
    assert np.all(run(np.linspace(0, 1, batch) if batch else 1.0))
    jax.effects_barrier()
    printed = capsys.readouterr().err
    assert shown in printed and printed.count("\n") == 1


def test_a_users_own_init_update_pair():
    class State(NamedTuple):
        x: dict

    class Halving:
        def init(self, problem, x0):
            return State(x0)

        def update(self, problem, state):
            gradient = jax.grad(problem.value)(state.x)
            return State(jax.tree.map(lambda x, g: x - g / 4, state.x, gradient))

    def solve(a):
        problem = jl.Problem(lambda x: (x["w"] - a**2) ** 2)
        return jl.solve(problem, {"w": 0.0}, method=Halving()).x["w"]

    found = jax.jit(jax.vmap(jax.value_and_grad(solve)))(np.array([1.0, 2.0]))
    np.testing.assert_allclose(found, [[1, 4], [2, 4]], atol=1e-7)


def test_a_method_cannot_claim_success():
    class State(NamedTuple):
        point: object
        status: object

    class Boastful(jl.Method):
        def start(self, problem, guess):
            return State(problem.evaluate(guess), jnp.int32(jl.Status.CONVERGED))

        def step(self, problem, state):
            return state

    assert jl.minimize(rosenbrock, START, method=Boastful()).status == jl.Status.STALLED


def test_a_users_own_term_may_close_over_traced_values():
    def solve(slope):
        class Linear:
            def value(self, x):
                return slope * x

            def prox(self, x, step):
                return x - step * slope

        return jl.minimize(lambda x: x**2, 1.0, prox=Linear()).x

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(solve))(3.0), [-1.5, -0.5], atol=1e-7)
