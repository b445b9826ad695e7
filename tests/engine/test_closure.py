"""Calls outside `jit` compile once, and never reuse a program whose captures have changed."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl


@pytest.fixture
def compilations():
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def distance(x, a):
    return jnp.sum((x - a) ** 2)


def with_new_options(a):
    method = jl.fista(step_size=0.1 * a)
    return jl.minimize(
        distance, np.zeros(2), (a,), method=method, tol=1e-9 * a, max_steps=int(99 * a)
    )


def with_a_new_lambda_over_an_array(a):
    target = np.full(2, a)
    return jl.minimize(lambda x: distance(x, target), np.zeros(2))


def with_a_new_lambda_over_a_float(a):
    return jl.minimize(lambda x: jnp.sum((x - a) ** 2), np.zeros(2))


def with_update(a):
    problem, method = jl.Problem(distance, (a,)), jl.lbfgs()
    state = method.init(problem, np.zeros(2))
    for _ in range(4):
        state = method.update(problem, state)
    return state


@pytest.mark.parametrize(
    "call",
    [
        with_new_options,
        with_a_new_lambda_over_an_array,
        with_a_new_lambda_over_a_float,
        with_update,
    ],
)
def test_new_numbers_do_not_recompile(call, compilations):
    call(1.25)
    assert compilations
    compilations.clear()
    for a in (2.25, 3.25):
        np.testing.assert_allclose(call(a).x, a, atol=1e-6)
    assert not compilations


def test_a_repeated_call_does_not_trace_again():
    calls = []

    def counted(x, a):
        calls.append(1)
        return distance(x, a)

    for a in (1.0, 2.0, 3.0):
        jl.minimize(counted, np.zeros(2), (a,))
    assert len(calls) == 1


def test_changed_captures_are_noticed():
    target, array, table = np.ones(2), np.zeros(2), {"shift": np.zeros(2)}
    holder = types.SimpleNamespace(shift=np.zeros(2))

    def loss(x):
        return distance(x, target + array + table["shift"] + holder.shift)

    def solved():
        return float(jl.minimize(loss, np.zeros(2)).x[0])

    found = [solved()]
    target = 2 * target
    found.append(solved())
    array += 1
    found.append(solved())
    table["shift"] = np.ones(2)
    found.append(solved())
    holder.shift = np.ones(2)
    found.append(solved())
    np.testing.assert_allclose(found, [1, 2, 3, 4, 5], atol=1e-7)


def test_no_tracer_leaks():
    with jax.checking_leaks():
        slope = jax.jit(jax.grad(lambda a: jl.minimize(lambda x: distance(x, a), 0.0).x))(1.0)
    np.testing.assert_allclose(slope, 1)
