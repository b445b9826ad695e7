"""Each search returns a step that meets its own conditions, from near and far."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite.methods.line_search.base import Trial

search = jl.line_search


def phi(t, a):
    """Downhill at zero, wavy, and NaN beyond t = 50."""
    return (t - a) ** 2 / a + 0.3 * jnp.cos(5 * t) - 0.1 * jnp.log(50 - t)


@jax.jit
def run(rule, a, proposal, earlier):
    def one(a, proposal):
        def at(t):
            return Trial(t, *jax.value_and_grad(phi)(t, a))

        def advance(carry):
            trial = at(carry[0].step_size)
            return rule.assess(carry[0].state, origin, trial), trial

        origin = at(0 * a)
        t, state = rule.begin(rule.init(origin.value + earlier), origin, proposal)
        first = rule.assess(state, origin, at(t)), at(t)
        result, end = jax.lax.while_loop(lambda c: ~(c[0].accepted | c[0].failed), advance, first)
        return result.accepted, end.step_size, end.value - origin.value, end.slope, origin.slope

    return jax.vmap(one)(a, proposal)


def search_many(rule, earlier=0.0):
    rng = np.random.default_rng(0)
    a, proposal = 10 ** rng.uniform(-2, 1, 500), 10 ** rng.uniform(-6, 6, 500)
    accepted, *found = jax.device_get(run(rule, a, proposal, earlier))
    assert accepted.all()
    return proposal, *found


def test_armijo_takes_the_first_halving_with_sufficient_decrease():
    proposal, t, rise, _, start = search_many(search.armijo(0.3, shrink=0.5))
    assert np.all(rise <= 0.3 * t * start)
    np.testing.assert_allclose(np.log2(proposal / t), np.log2(proposal / t).round(), atol=1e-12)
    assert np.all((t == proposal)[proposal < 1e-3])


def test_goldstein():
    _, t, rise, _, start = search_many(search.goldstein(0.4))
    assert np.all((0.6 * t * start <= rise) & (rise <= 0.4 * t * start))


def test_weak_wolfe():
    _, t, rise, slope, start = search_many(search.wolfe(0.1, 0.3))
    assert np.all((rise <= 0.1 * t * start) & (slope >= 0.3 * start))
    assert np.any(slope > -0.3 * start)


def test_strong_wolfe():
    _, t, rise, slope, start = search_many(search.strong_wolfe(0.01, 0.05))
    assert np.all((rise <= 0.01 * t * start) & (np.abs(slope) <= -0.05 * start))


def test_nonmonotone_may_rise_to_an_earlier_value():
    _, t, rise, _, start = search_many(search.nonmonotone(0.1), earlier=2.0)
    assert np.all(rise <= 2 + 0.1 * t * start)
    assert np.any(rise > 0)


@pytest.mark.parametrize("method", ["bisection", "golden_section"])
def test_exact(method):
    _, _, rise, slope, _ = search_many(search.exact(method))
    assert np.all((rise < 0) & (np.abs(slope) < 1e-5))


def test_fixed_halves_only_what_is_not_finite():
    assert np.all(search_many(search.fixed(300.0))[1] == 37.5)
