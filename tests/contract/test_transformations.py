"""Every method under the rarer transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxopt_lite as jl
from tests.contract.sample import cases

CASE = ("make", "sample", "terms")
# Unrolled programs are slow to compile, so a usual run takes one method of each main family.
ALWAYS_UNROLLED = {"LBFGS", "Fista", "LevenbergMarquardt", "Anderson", "ConicInteriorPoint"}
UNROLLED = [
    case
    if case.id in ALWAYS_UNROLLED
    else pytest.param(*case.values, id=case.id, marks=pytest.mark.thorough)
    for case in cases()
    if case.values[2].unrolls
]


def total(make, sample, theta, **options):
    solution = jl.solve(sample.problem(theta), sample.x0(theta), method=make(), **options)
    return jnp.sum(jnp.sin(ravel_pytree(solution.x)[0]))


@pytest.mark.parametrize(CASE, list(cases()))
def test_lowers_for_accelerators(make, sample, terms):
    program = jax.jit(jax.vmap(jax.grad(lambda theta: total(make, sample, theta))))
    text = jax.export.export(program, platforms=["cuda", "tpu"])(np.ones(4)).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text


@pytest.mark.parametrize(CASE, UNROLLED)
def test_unrolled_derivative_is_that_of_the_steps(make, sample, terms):
    after_two_steps = jax.jit(
        jax.value_and_grad(lambda t: total(make, sample, t, diff="unrolled", max_steps=2))
    )
    theta, h = 1.37, 1e-6
    difference = (after_two_steps(theta + h)[0] - after_two_steps(theta - h)[0]) / (2 * h)
    np.testing.assert_allclose(after_two_steps(theta)[1], difference, rtol=1e-4, atol=1e-6)
