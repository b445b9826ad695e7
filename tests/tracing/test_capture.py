"""Calls outside `jit` are never stale, compile once, and keep nothing of the user's alive."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_lite as jl
from jaxopt_lite.tracing.closure import Closure

# A module's attribute is out of sight of whatever looks at a function's cells and globals.
config = types.ModuleType("config")
START = np.zeros(2)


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


def to_target(x):
    return distance(x, config.target)


class Model:
    def target(self):
        return config.target

    def loss(self, x):
        return distance(jax.nn.relu(x + 5) - 5, self.target())


def in_loops(x):
    def body(total, entry):
        return total + lax.cond(entry > -9, lambda: (entry - config.target) ** 2, lambda: entry), ()

    return lax.scan(jax.checkpoint(body), 0.0, x)[0]


def in_many_places(x):
    return sum(distance(x, config.target) for _ in range(70))


# Only the rules of these two read the target, so that only the rules can show a change.
@jax.custom_jvp
def with_jvp(x):
    return 0 * x


with_jvp.defjvp(lambda x, t: (with_jvp(*x), (x[0] - config.target) * t[0]))


@jax.custom_vjp
def with_vjp(x):
    return 0 * x


with_vjp.defvjp(lambda x: (with_vjp(x), x), lambda x, ct: ((x - config.target) * ct,))


def zero_of_slope(function):
    return jl.minimize(
        lambda x: jnp.sum(function(x)), START, method=jl.gradient_descent(step_size=1.0)
    )


def by_hand():
    problem, method = jl.Problem(to_target), jl.lbfgs()
    state = method.init(problem, START)
    for _ in range(4):
        state = method.update(problem, state)
    return state


def with_new_options():
    a = config.target
    method = jl.fista(step_size=0.1 * a)
    return jl.minimize(distance, START, (a,), method=method, tol=1e-9 * a, max_steps=int(99 * a))


sharded = jl.shard(lambda x0: jl.minimize(to_target, jax.nn.relu(x0)))

SWEEPS = {
    "attribute": lambda: jl.minimize(to_target, START),
    "method": lambda: jl.minimize(Model().loss, START),
    "array": lambda: jl.minimize(lambda x: distance(x, np.full(2, config.target)), START),
    "loops": lambda: jl.minimize(in_loops, START),
    "many places": lambda: jl.minimize(in_many_places, START),
    "custom_jvp": lambda: zero_of_slope(with_jvp),
    "custom_vjp": lambda: zero_of_slope(with_vjp),
    "options": with_new_options,
    "update": by_hand,
    "root": lambda: jl.root(lambda x: x - config.target, START),
    "preconditioner": lambda: jl.minimize(
        to_target, START, method=jl.newton_cg(preconditioner=lambda v: v * config.target)
    ),
    "projection": lambda: jl.minimize(
        distance, START, (9.0,), domain=types.SimpleNamespace(project=AtMostTarget().project)
    ),
    "operator": lambda: jl.solve_linear(lambda x: x / config.target, np.ones(2)),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_is_right_and_compiles_once(name, compilations):
    for count, config.target in enumerate(np.linspace(1.25, 3.25, 3)):
        np.testing.assert_allclose(SWEEPS[name]().x, config.target, atol=1e-6)
        assert not (count and compilations)
        compilations.clear()


def test_a_solve_within_the_function_is_the_same_program_for_new_numbers():
    def outer(y):
        return jl.minimize(lambda x: distance(x, y * config.target), 0.0).value

    closures = [Closure.capture(outer, 1.0) for config.target in (1.25, 2.25)]
    assert closures[0].program == closures[1].program
    assert closures[0].captured != closures[1].captured


class AtMostTarget(jl.sets.Set):
    def project(self, x):
        return jnp.minimum(x, config.target)


@jax.custom_jvp
def with_symbolic_zeros(x):
    return 0 * x


with_symbolic_zeros.defjvp(
    lambda x, t: (with_symbolic_zeros(*x), (x[0] - config.target) * t[0]), symbolic_zeros=True
)

CHANGES = {
    "subclass": lambda: jl.minimize(distance, START, (9.0,), domain=AtMostTarget()),
    "symbolic zeros": lambda: zero_of_slope(with_symbolic_zeros),
    "shard": lambda: sharded(np.zeros((2, 2))),
}


@pytest.mark.parametrize("name", CHANGES)
def test_other_code_compiles_again_only_if_it_changed(name, compilations):
    for config.target, is_new in (1.0, True), (2.0, True), (2.0, False):
        compilations.clear()
        np.testing.assert_allclose(CHANGES[name]().x, config.target, atol=1e-6)
        assert is_new or not compilations


def test_an_edit_in_place_is_noticed():
    data = np.zeros(10_000)

    def loss(x):
        return distance(x, jnp.sum(data))

    for data[1] in (1.0, 2.0):
        np.testing.assert_allclose(jl.minimize(loss, 0.0).x, data[1])


def test_the_users_objects_are_freed():
    class Owner:
        def __init__(self):
            self.target = jnp.ones(2)
            square = jax.custom_jvp(lambda x: (x - self.target) ** 2)
            square.defjvps(lambda t, _, x: 2 * (x - self.target) * t)
            self.loss = lambda x: jnp.sum(square(x) + (x - self.target) ** 2)

    owner = Owner()
    solution = jl.minimize(owner.loss, START)
    np.testing.assert_allclose(solution.x, 1)
    alive = weakref.ref(owner), weakref.ref(owner.target)
    del owner
    gc.collect()
    assert [ref() for ref in alive] == [None, None]


def test_no_tracer_leaks():
    with jax.checking_leaks():
        slope = jax.jit(jax.grad(lambda a: jl.minimize(lambda x: distance(x, a), 0.0).x))(1.0)
    np.testing.assert_allclose(slope, 1)


def closing_over(kind, scale):
    """exp(x) − scale·x, whose minimum is at log(scale)."""

    def value(x):
        return jnp.exp(x) - scale * x

    if kind == "custom_jvp":
        function = jax.custom_jvp(value)
        function.defjvp(lambda x, t: (function(*x), (jnp.exp(*x) - scale) * t[0]))
    else:
        function = jax.custom_vjp(value)
        function.defvjp(lambda x: (function(x), x), lambda x, ct: ((jnp.exp(x) - scale) * ct,))
    return function


@pytest.mark.parametrize("kind", ["custom_jvp", "custom_vjp"])
def test_a_rule_may_close_over_traced_values(kind):
    def solved(a):
        if kind == "custom_jvp":
            solution = jl.minimize(lambda x, a: closing_over(kind, a * a)(x), 0.0, (a,))
        else:
            solution = jl.minimize(lambda x, b: closing_over(kind, b)(x), 0.0, (a * a,))
        return jnp.stack([solution.x, solution.value])

    a = jnp.array([2.0, 3.0])
    expected = np.transpose([2 / a, -4 * a * np.log(a)])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacrev(solved)))(a), expected, rtol=1e-6)


def test_a_rule_that_calls_a_namesake_keeps_its_second_derivative():
    def power(n):
        function = jax.custom_jvp(lambda x: x**n)
        function.defjvps(lambda t, _, x: n * power(n - 1)(x) * t)
        return function

    slope = jax.grad(lambda a: jl.minimize(lambda x: power(4)(x) - a * x, 2.0).x)(4.0)
    np.testing.assert_allclose(slope, 1 / 12, rtol=1e-6)


def test_columns_of_a_frame_are_arrays():
    frame = pytest.importorskip("pandas").DataFrame({"t": [1.0, 2, 3], "y": [2.0, 4, 6]})
    for residual, args in [
        (lambda x, t, y: x * t - y, (frame.t, frame.y)),
        (lambda x, data: x * data.t.to_numpy() - data["y"].to_numpy(), (frame,)),
    ]:
        np.testing.assert_allclose(jl.least_squares(residual, 0.0, args).x, 2)
