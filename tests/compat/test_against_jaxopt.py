"""One program through both libraries, for every class."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import optax
import pytest
from jax.flatten_util import ravel_pytree

from jaxopt_lite import compat
from tests.compat.programs import PROGRAMS, THETA, assert_close, call

jaxopt = pytest.importorskip("jaxopt")


def score(params):
    vector = ravel_pytree(params)[0]
    return vector @ jnp.cos(jnp.arange(vector.size))


def outcome(library, name, **options):
    """The derivative of a score of the solution, and what the solver reports."""

    def run(theta):
        solver, start, arguments = PROGRAMS[name](library, theta, **options)
        params, state = call(solver.run, start, arguments=arguments)
        error = call(solver.l2_optimality_error, params, arguments=arguments)
        return score(params), (params, state, error)

    differentiate = jax.grad(run, has_aux=True)
    uses_scipy = library is jaxopt and name.startswith("Scipy")
    return (differentiate if uses_scipy else jax.jit(differentiate))(THETA)


@pytest.mark.parametrize("name", PROGRAMS)
def test_solutions_and_gradients_agree(name):
    slope, (params, state, error) = outcome(compat, name)
    their_slope, (their_params, their_state, _) = outcome(jaxopt, name)
    assert_close(params, their_params, 1e-6)
    assert abs(their_slope) > 1e-2
    # JAXopt solves for its derivative to a relative residual of 1e-5.
    assert_close(slope, their_slope, 1e-4)
    assert error < 1e-7
    assert (state is None) == (their_state is None)
    for field in ("value", "aux", "grad", "gradient", "residual", "fun_val", "success"):
        if getattr(their_state, field, None) is not None:
            assert_close(getattr(state, field), getattr(their_state, field), 1e-6)
    if hasattr(their_state, "error"):
        assert state.error <= 1e-9 and 0 < state.iter_num < 3000
    if name.endswith("OSQP"):
        assert state.status == their_state.status == compat.BoxOSQP.SOLVED


@pytest.mark.parametrize("name", PROGRAMS)
def test_options_and_their_defaults_agree(name):
    theirs = jaxopt.BoxOSQP if name == "OSQP" else getattr(jaxopt, name)
    ours = getattr(compat, name)
    defaults = {field.name: field.default for field in dataclasses.fields(ours)}
    for field in dataclasses.fields(theirs):
        assert field.name in inspect.getfullargspec(ours).args
        assert callable(field.default) or defaults[field.name] == field.default, field.name
    positional = [field.name for field in dataclasses.fields(ours) if not field.kw_only]
    assert positional == [field.name for field in dataclasses.fields(theirs)][: len(positional)]


def decaying(count):
    return 0.2 / (1 + count)


@pytest.mark.parametrize(
    "name, options",
    [
        ("ProximalGradient", {"stepsize": 0.2}),
        pytest.param(
            "GradientDescent",
            {"stepsize": decaying, "acceleration": False},
            marks=pytest.mark.thorough,
        ),
        pytest.param("OptaxSolver", {"opt": optax.adam(0.1)}, marks=pytest.mark.thorough),
        pytest.param("MirrorDescent", {"stepsize": decaying}, marks=pytest.mark.thorough),
        pytest.param("ProjectedGradient", {"stepsize": 0.1}, marks=pytest.mark.thorough),
        pytest.param("FixedPointIteration", {}, marks=pytest.mark.thorough),
    ],
)
def test_given_steps_make_the_same_iterates_and_unrolled_gradients(name, options):
    options = options | {"maxiter": 4, "implicit_diff": False}
    slope, (params, state, error) = outcome(compat, name, **options)
    their_slope, (their_params, _, their_error) = outcome(jaxopt, name, **options)
    assert state.iter_num == 4 and error > 1e-6
    assert_close((params, slope, error), (their_params, their_slope, their_error), 1e-12)


@pytest.mark.parametrize(
    "name, options",
    [
        pytest.param("ProximalGradient", {"stepsize": 0.2}, marks=pytest.mark.thorough),
        ("OptaxSolver", {"opt": optax.adam(0.1)}),
        pytest.param("GradientDescent", {"stepsize": 0.1}, marks=pytest.mark.thorough),
        pytest.param("MirrorDescent", {"stepsize": decaying}, marks=pytest.mark.thorough),
        pytest.param("BoxCDQP", {}, marks=pytest.mark.thorough),
    ],
)
def test_updates_follow_changing_arguments_and_are_differentiable(name, options):
    def train(library, theta):
        solver, start, arguments = PROGRAMS[name](library, theta, **options)

        def update(step, scale):
            arguments = PROGRAMS[name](library, scale * theta, **options)[2]
            return tuple(call(solver.update, *step, arguments=arguments)), None

        step = update((start, call(solver.init_state, start, arguments=arguments)), 1.0)[0]
        params, state = jax.lax.scan(update, step, jnp.array([0.5, 1.2, 0.8]))[0]
        return score(params), (params, state.iter_num)

    both = [
        jax.jit(jax.grad(train, 1, has_aux=True), static_argnums=0)(library, THETA)
        for library in (compat, jaxopt)
    ]
    assert_close(*both, 1e-12)
