"""Functions with one mode of autodiff get the other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_lite as jl
from jaxopt_lite.tracing.closure import Closure, has_second_derivatives


def exp_by_loop(x):
    """Forward mode only."""

    def add_term(carry):
        k, term, total = carry
        return k + 1, term * x / k, total + term

    start = 1, jnp.ones_like(x), jnp.zeros_like(x)
    return lax.while_loop(lambda carry: carry[0] < 30, add_term, start)[2]


def on_host(function, *arrays):
    return jax.pure_callback(function, jax.typeof(arrays[0]), *arrays, vmap_method="sequential")


def exp_times(x, factor):
    return np.exp(x) * factor


@jax.custom_vjp
def exp_by_vjp(x):
    """Reverse mode only, with a rule that JAX can neither transpose nor differentiate."""
    return on_host(np.exp, x)


exp_by_vjp.defvjp(lambda x: (exp_by_vjp(x), x), lambda x, ct: (on_host(exp_times, x, ct),))


@jax.custom_jvp
def exp_by_jvp(x):
    """The same in forward mode."""
    return on_host(np.exp, x)


exp_by_jvp.defjvp(lambda x, t: (exp_by_jvp(*x), on_host(exp_times, *x, *t)))


@pytest.mark.parametrize("exp", [exp_by_loop, exp_by_vjp, exp_by_jvp])
@pytest.mark.parametrize("size", [2, 70])
def test_both_modes_give_the_jacobian(exp, size, dtype):
    def function(exp, x):
        return jnp.cumsum(exp(x)) * x[0]

    x = jnp.linspace(0.5, 1, size)
    closure = Closure.capture(lambda x: function(exp, x), x)
    found = jax.jit(lambda x: (jax.jacfwd(closure)(x), jax.jacrev(closure)(x)))(x)
    expected = np.tril(np.ones((size, size))) * np.exp(x) * float(x[0])
    expected[:, 0] += np.cumsum(np.exp(x))
    np.testing.assert_allclose(found, [expected, expected], rtol=20 * np.finfo(dtype).eps)
    assert has_second_derivatives(closure) == (exp is exp_by_loop)


def test_complex_numbers_follow_the_conventions_of_jax():
    def function(exp):
        return lambda z: jnp.abs(jnp.sum(exp(z) * jnp.conj(z)))

    z = jnp.array([0.5 + 1j, -0.3j])
    found = jax.jit(jax.grad(Closure.capture(function(exp_by_loop), z)))(z)
    np.testing.assert_allclose(found, jax.jit(jax.grad(function(jnp.exp)))(z))


def test_a_minimum_of_a_loop_has_a_derivative():
    def solved(a):
        return jl.minimize(lambda x: exp_by_loop(x) - a * x, 0.0).x

    a = jnp.array([2.0, 3.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(solved)))(a)
    np.testing.assert_allclose(found, [np.log(a), 1 / a], rtol=1e-6)


def test_a_missing_second_derivative_names_the_remedy():
    def solved(a):
        return jl.least_squares(lambda x: exp_by_vjp(x) - a, 0.0).x

    np.testing.assert_allclose(solved(2.0), np.log(2))
    with pytest.raises(TypeError, match=r"adjoint=diffrax.ForwardMode\(\)"):
        jax.make_jaxpr(jax.grad(solved))(2.0)


@pytest.mark.parametrize(
    "method", ["interior_point", pytest.param("sqp", marks=pytest.mark.thorough)]
)
def test_constrained_methods_do_without_a_second_derivative(method):
    solution = jl.minimize(
        lambda x: jnp.sum(exp_by_vjp(x)), jnp.array([1.0, 0.0]), eq=jnp.sum, method=method
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, 0, atol=1e-6)


def decay(t, y, rates):
    return rates[1] - rates[0] * y


def misfit(rates, a, adjoint):
    """Zero at the rates (a, 0.5)."""
    diffrax, times = pytest.importorskip("diffrax"), jnp.array([0.3, 1.0])
    options = {"adjoint": diffrax.ForwardMode()} if adjoint == "forward" else {}
    term, saved = diffrax.ODETerm(decay), diffrax.SaveAt(ts=times)
    found = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, rates, saveat=saved, **options
    )
    return found.ys - (0.5 / a + (1 - 0.5 / a) * jnp.exp(-a * times))


@pytest.mark.thorough
@pytest.mark.parametrize(("call", "adjoint"), [(jl.root, "default"), (jl.least_squares, "forward")])
def test_a_diffrax_model_is_solved_and_differentiated(call, adjoint):
    def rate(a):
        return call(misfit, jnp.array([1.0, 1.5]), (a, adjoint)).x[0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(rate))(2.0), [2, 1], rtol=1e-4)


@pytest.mark.thorough
def test_a_fit_with_the_default_adjoint_of_diffrax():
    def fitted(a):
        return jl.least_squares(misfit, jnp.array([1.0, 1.5]), (a, "default")).x

    np.testing.assert_allclose(fitted(2.0), [2, 0.5], rtol=1e-4)
    with pytest.raises(TypeError, match="ForwardMode"):
        jax.make_jaxpr(jax.jacrev(fitted))(2.0)
