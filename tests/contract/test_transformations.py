"""Every method under the rarer transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxopt_lite as jl
from tests.contract.sample import cases

pytestmark = pytest.mark.parametrize(("make", "sample", "terms"), list(cases()))


def total(make, sample, theta, **options):
    solution = jl.solve(sample.problem(theta), sample.x0(theta), method=make(), **options)
    return jnp.sum(jnp.sin(ravel_pytree(solution.x)[0]))


def test_lowers_for_accelerators(make, sample, terms):
    program = jax.jit(jax.vmap(jax.grad(lambda theta: total(make, sample, theta))))
    text = jax.export.export(program, platforms=["cuda", "tpu"])(np.ones(4)).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text


def test_unrolled_derivative_is_that_of_the_steps(make, sample, terms):
    if not terms.unrolls:
        pytest.skip("its steps are piecewise constant in the data")
    after_two_steps = jax.jit(
        jax.value_and_grad(lambda t: total(make, sample, t, diff="unrolled", max_steps=2))
    )
    theta, h = 1.37, 1e-6
    difference = (after_two_steps(theta + h)[0] - after_two_steps(theta - h)[0]) / (2 * h)
    np.testing.assert_allclose(after_two_steps(theta)[1], difference, rtol=1e-4, atol=1e-6)
