"""The ways in which published packages call JAXopt."""

import copy
import importlib
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_lite import compat
from tests.compat.programs import X

COUNTS = np.arange(12.0) % 3


def test_install_answers_public_and_private_imports():
    with mock.patch.dict(sys.modules), mock.patch.dict(vars(compat)):
        sys.modules["jaxopt"] = mock.sentinel.original
        with pytest.raises(RuntimeError, match="already imported"):
            compat.install()
        del sys.modules["jaxopt"]
        compat.install()
        from jaxopt import OptStep
        from jaxopt._src import loop
        from jaxopt.prox import prox_none

        assert (OptStep, loop, prox_none) == (compat.OptStep, compat.loop, compat.prox.prox_none)
        assert importlib.import_module("jaxopt._src.tree_util") is compat.tree_util


@pytest.mark.parametrize("unroll, jit", [(False, True), (True, True), (True, False)])
def test_the_loop_of_nemos_stops_on_its_condition_or_its_limit(unroll, jit):
    def doubled(limit):
        return compat.loop.while_loop(lambda x: x < 10, lambda x: 2 * x, 1.0, limit, unroll, jit)

    assert (doubled(2), doubled(9)) == (4, 16)


def test_nemos_fits_a_model_and_then_updates_it_on_a_batch():
    def poisson(params, X, counts):
        rates = X @ params[0]["stimulus"] + params[1]
        return jnp.mean(jnp.exp(rates) - counts * rates)

    def spare_intercept(params, strength, scaling=1.0):
        weights = jax.tree.map(lambda leaf: strength * jnp.ones_like(leaf), params[0])
        return compat.prox.prox_lasso(params[0], weights, scaling=scaling), params[1]

    solver = compat.ProximalGradient(fun=poisson, prox=spare_intercept, tol=1e-8)
    params, state = solver.run(({"stimulus": jnp.zeros(4)}, jnp.zeros(1)), 0.1, X, COUNTS)
    assert solver.l2_optimality_error(params, 0.1, X, COUNTS) < 1e-7

    # It leaves the strength out of `init_state`.
    first = solver.init_state(params, X, COUNTS)
    assert jax.tree.structure(first) == jax.tree.structure(state) and first.error == np.inf

    batch = X[:6], COUNTS[:6]
    new, later = copy.deepcopy(solver).update(params, state, 0.1, *batch)

    def total(params):
        return poisson(params, *batch) + 0.1 * jnp.sum(jnp.abs(params[0]["stimulus"]))

    assert total(new) < total(params) - 1e-3 and later.iter_num == state.iter_num + 1


def test_mellon_starts_from_a_float_and_reads_python_numbers():
    solver = compat.ScipyMinimize(fun=lambda x: jnp.exp(x) - 3 * x, method="L-BFGS-B", jit=False)
    result = solver.run(0.0)
    assert np.exp(result.params).item() == pytest.approx(3, abs=1e-4)
    assert result.state.fun_val.item() == pytest.approx(3 - 3 * np.log(3))


@pytest.mark.thorough
def test_bayeux_scans_guarded_updates_over_chains():
    solver = compat.NonlinearCG(fun=lambda x: jnp.sum(jnp.cosh(x - 1)))

    def chain(start):
        def advance(step, _):
            going = step[1].error > solver.tol
            step = jax.lax.cond(going, lambda s: tuple(solver.update(*s)), lambda s: s, step)
            return step, step[1].value

        return jax.lax.scan(advance, (start, solver.init_state(start)), length=20)

    (params, _), values = jax.jit(jax.vmap(chain))(X[:3])
    assert np.abs(params - 1).max() < 1e-3 and (np.diff(values) <= 0).all()
