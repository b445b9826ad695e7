"""With XLA's default flags, each default method gives the lone answers on every batching path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxopt_lite as jl
from jaxopt_lite.engine.catalogue import find
from tests.backend.test_batching import on_path
from tests.contract.sample import Sample, by_kind_of_problem

pytestmark = pytest.mark.optimised

# More than twice the lanes, so that they are refilled.
BATCH = 100
OLDEST_JAX = jax.__version_info__ < (0, 11)
# The lone answers come from unoptimised code, which is independent, and quick to compile.
PLAIN = {"xla_backend_optimization_level": 0}
if OLDEST_JAX:
    PLAIN["xla_cpu_use_fusion_emitters"] = False


def hock_schittkowski_71(theta):
    """Its KKT system has order 6, of which x takes 4: the shape that JAX 0.10 miscompiles."""
    return jl.Problem(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        eq=lambda x: x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2 - (28 + 8 * theta),
        ineq=lambda x: 32.5 - 5 * theta - x[0] * x[1] * x[2] * x[3],
        bounds=(1.0, 5.0),
    )


PROBLEMS = by_kind_of_problem() | {
    "hs71": Sample(hock_schittkowski_71, lambda t: jnp.array([1, 5, 5, 1], t.dtype), None)
}
DEFAULTS = [
    ("smooth", "bfgs"),
    ("bound-constrained", "bfgs"),
    ("bound-constrained", "lbfgs"),
    ("composite", "fista"),
    ("split", "admm"),
    ("least-squares", "levenberg_marquardt"),
    ("root-finding", "newton"),
    ("root-finding", "newton_cg"),
    ("complementarity", "semismooth_newton"),
    ("fixed-point", "anderson"),
    ("bracketed root", "brent"),
    ("one-variable", "brent"),
    ("symmetric linear", "conjugate_gradient"),
    ("linear", "interior_point"),
    ("quadratic", "dual_active_set"),
    ("sparse quadratic", "admm"),
    ("hs71", "interior_point"),
    ("constrained", "augmented_lagrangian"),
]
OTHERS = [("conic", "interior_point"), ("smooth", "lbfgs")]


def cases():
    """CI has no time for every case twice, so on a newer JAX the precisions take turns."""
    for number, (kind, name) in enumerate([*DEFAULTS, *OTHERS]):
        for turn, dtype in enumerate(["float32", "float64"]):
            skipped = (kind, name) in OTHERS or not OLDEST_JAX and (number + turn) % 2
            yield pytest.param(kind, name, dtype, marks=[pytest.mark.thorough] * skipped)


@pytest.mark.parametrize(("kind", "name", "dtype"), list(cases()), indirect=["dtype"])
def test_every_path_gives_the_lone_answers(kind, name, dtype):
    sample, thetas = PROBLEMS[kind], np.linspace(1, 2, BATCH, dtype=dtype)
    first = jnp.asarray(thetas[0])
    method = find(name, sample.problem(first).bind(sample.x0(first))[0])()

    def answer(result):
        return ravel_pytree(result.x)[0], result.status

    def solve(theta):
        return answer(jl.solve(sample.problem(theta), sample.x0(theta), method=method))

    def batched(path):
        with on_path(path):
            return jax.jit(jax.vmap(lambda theta: solve(theta)))(thetas)

    def init(theta):
        return method.init(sample.problem(theta), sample.x0(theta))

    def by_updates(states):
        update = jax.vmap(lambda theta, state: method.update(sample.problem(theta), state))
        states = jax.lax.while_loop(
            lambda states: jnp.any(states.running & (states.steps < method.max_steps)),
            lambda states: update(thetas, states),
            states,
        )
        return jax.vmap(answer)(states)

    alone = jax.jit(solve, compiler_options=PLAIN)
    x, status = map(np.array, zip(*map(alone, thetas), strict=True))
    assert (status == jl.Status.CONVERGED).all()
    found = {path: batched(path) for path in (None, "lanes", "whole")}
    found["update"] = jax.jit(by_updates)(jax.jit(jax.vmap(init), compiler_options=PLAIN)(thetas))
    for path, (batch_x, batch_status) in found.items():
        np.testing.assert_array_equal(batch_status, status, err_msg=str(path))
        # Rounding differs between the paths, so each may stop anywhere within the tolerance.
        atol = 1e-3 if dtype == "float32" else 1e-6
        np.testing.assert_allclose(batch_x, x, rtol=0, atol=atol, err_msg=str(path))
