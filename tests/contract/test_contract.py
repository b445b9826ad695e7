"""What every method promises. Each test compiles one program and checks all that it can on it."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, PartitionSpec

import jaxopt_lite as jl
from tests.contract.sample import cases

pytestmark = pytest.mark.parametrize(("make", "sample", "terms"), list(cases()))


def flat(tree):
    return ravel_pytree(tree)[0]


def test_batches_differentiates_and_isolates_failures(make, sample, terms):
    def solve(theta, max_steps):
        def summary(theta):
            solution = jl.solve(
                sample.problem(theta),
                sample.x0(theta),
                method=make(),
                tol=terms.tol,
                max_steps=max_steps,
            )
            return jnp.sum(jnp.sin(flat(solution.x))), solution

        slope, solution = jax.grad(summary, has_aux=True)(theta)
        expected = jax.grad(lambda t: jnp.sum(jnp.sin(flat(sample.exact(t)))))(theta)
        return solution, slope, sample.exact(theta), expected

    # Two devices, and enough problems to refill lanes. One has NaN data, and one no steps.
    thetas = np.r_[np.nan, np.linspace(1, 2, 599)]
    max_steps = np.r_[9, 0, np.full(598, make().max_steps)]
    mesh, spec = Mesh(jax.devices(), ("batch",)), PartitionSpec("batch")
    program = jax.jit(jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=spec, out_specs=spec))
    solution, slope, exact, expected = program(thetas, max_steps)

    status, tol = np.asarray(solution.status), terms.tol or 1e-8
    assert status[0] in (jl.Status.NONFINITE, jl.Status.INVALID)
    assert (status[1], np.asarray(solution.steps)[1]) == (jl.Status.MAX_STEPS, 0)
    assert (status[2:] == jl.Status.CONVERGED).all(), solution
    assert (np.asarray(solution.optimality)[2:] <= tol).all()
    chex.assert_trees_all_equal_structs(solution.x, exact)
    for found, wanted in zip(jax.tree.leaves(solution.x), jax.tree.leaves(exact), strict=True):
        assert np.isfinite(found).all()
        np.testing.assert_allclose(np.asarray(found)[2:], np.asarray(wanted)[2:], atol=100 * tol)
    np.testing.assert_allclose(np.asarray(slope)[2:], np.asarray(expected)[2:], atol=1000 * tol)


def test_float32_solve_is_a_loop_around_update(make, sample, terms):
    method, theta = make(), np.float32(1.3)
    tol = terms.float32_tol or terms.tol and max(terms.tol, 1e-4)

    @jax.jit
    def run(theta):
        problem, x0 = sample.problem(theta), sample.x0(theta)
        state = jax.lax.while_loop(
            lambda state: (state.status == jl.Status.RUNNING) & (state.steps < method.max_steps),
            lambda state: method.update(problem, state),
            method.init(problem, x0, tol=tol),
        )
        return state.x, state.value, state.optimality, state.status, sample.exact(theta)

    x, value, optimality, status, exact = run(theta)
    assert status == jl.Status.CONVERGED
    assert optimality <= (tol or 1e-5)
    assert {leaf.dtype for leaf in jax.tree.leaves((x, value))} == {np.dtype("float32")}
    chex.assert_trees_all_close(x, exact, atol=100 * (tol or 1e-5))
