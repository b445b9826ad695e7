"""Functions that do more than arithmetic, and JAX's other settings and transformations."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import jaxopt_lite as jl
from jaxopt_lite.backend.kernel import launch
from jaxopt_lite.tracing import lapack
from jaxopt_lite.tracing.closure import Closure
from jaxopt_lite.tracing.program import equations

TARGETS = np.array([1.0, 2.0])


def solved(function, *args):
    return jl.minimize(function, 0.0, args, method=jl.gradient_descent(step_size=0.5)).x


def square(x, a):
    return (x - a) ** 2


def test_references_inside_and_outside_the_function():
    target = jax.new_ref(1.0)

    def loss(x):
        total = jax.new_ref(0.0)
        total[...] += square(x, target[...])
        return total[...]

    for target[...] in TARGETS:
        np.testing.assert_allclose(solved(loss), target[...])


def checked(x, a):
    checkify.check(a < 1.5, "a is {}", a)
    return square(x, a)


def test_a_check_is_reported():
    error, x = jax.jit(checkify.checkify(jax.vmap(lambda a: solved(checked, a))))(TARGETS)
    np.testing.assert_allclose(x, TARGETS)
    assert "a is 2.0" in error.get()
    with pytest.raises(checkify.JaxRuntimeError, match="a is 2.0"):
        solved(checked, 2.0)


def test_a_named_axis_of_vmap():
    def one(a):
        return solved(lambda x: square(x, lax.psum(a, "i") + lax.axis_index("i")))

    np.testing.assert_allclose(jax.jit(jax.vmap(one, axis_name="i"))(TARGETS), [3, 4])


@pytest.mark.parametrize("each", [jax.pmap, jax.vmap])
def test_a_collective_between_separate_problems_is_refused(each):
    with pytest.raises(ValueError, match="shard_map"):
        each(lambda a: solved(lambda x: lax.pmean(square(x, a), "i")), axis_name="i")(TARGETS)


def product_in_condition(x):
    matrix = jnp.eye(12)
    return lax.while_loop(lambda c: jnp.sum((c * matrix) @ matrix) < 24, lambda c: 2 * c, x)


def product_in_linear_solve(x):
    matrix = x * jnp.eye(12)
    return lax.custom_linear_solve(lambda v: v, matrix, lambda _, b: matrix @ b)[0, 0]


def half_precision(x):
    halves = (x * jnp.array([300, -300])).astype(jnp.float16)
    return x + jnp.dot(halves, jnp.abs(halves))


@pytest.mark.parametrize(
    ("part", "refused"),
    [(product_in_condition, False), (product_in_linear_solve, True), (half_precision, True)],
)
def test_the_kernel_refuses_what_it_cannot_replay(part, refused):
    assert bool(launch.obstacles(Closure.trace(part, 1.0))) == refused
    found = solved(lambda x: square(x, part(lax.stop_gradient(0 * x + 1))))
    np.testing.assert_allclose(found, jax.jit(part)(1.0))


def test_export_with_a_symbolic_batch():
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("size"), TARGETS.dtype)
    for loss in (square, lambda x, a: square(jnp.sort(jnp.stack([x, x]))[0], a)):
        exported = jax.export.export(jax.jit(jax.vmap(lambda a, f=loss: solved(f, a))))(batch)
        np.testing.assert_allclose(exported.call(TARGETS), TARGETS)


def test_strict_promotion_binds_the_user_alone():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        solution = jl.minimize(lambda x: jnp.sum(square(x, TARGETS)), np.zeros(2), method="lbfgs")
        with pytest.raises(ValueError, match="rank_promotion"):
            jl.minimize(lambda x: jnp.sum(x + jnp.eye(2)), np.zeros(2))
    np.testing.assert_allclose(solution.x, TARGETS)


def test_strict_promotion_allows_derivatives_and_sets():
    def nearest(a):
        return jl.minimize(lambda x: jnp.sum(square(x, a)), jnp.zeros(2), bounds=(0, 5)).x

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        slopes = jax.jit(jax.vmap(jax.jacrev(nearest)))(TARGETS)
        projected = jax.jit(jl.sets.simplex().project)(TARGETS)
    np.testing.assert_allclose(slopes, 1)
    np.testing.assert_allclose(projected, [0, 1])


@pytest.mark.skipif(not hasattr(jax.config, "jax_scan3"), reason="this JAX has no such option")
def test_the_new_scan():
    def loss(x):
        return lax.scan(lambda total, a: (total + square(x, a) / 2, None), 0.0, TARGETS)[0]

    jax.config.update("jax_scan3", True)
    try:
        np.testing.assert_allclose(solved(loss), 1.5)
    finally:
        jax.config.update("jax_scan3", False)


@pytest.mark.parametrize(("order", "widest"), [(3, 64), (20, 8), (40, 1)])
def test_batches_of_lapack_calls_stay_small(order, widest):
    matrices = np.linspace(1, 2, 64)[:, None, None] * np.eye(order)
    closure = Closure.capture(jnp.linalg.cholesky, matrices[0])
    batched = jax.jit(jax.vmap(closure))
    np.testing.assert_allclose(batched(matrices), np.sqrt(matrices))
    calls = [e for e in equations(batched.trace(matrices).jaxpr) if e.primitive.name == "cholesky"]
    expected = widest if lapack.can_hang(closure.program.jaxpr) else 64
    assert [call.invars[0].aval.size // order**2 for call in calls] == [expected]


TWO_FACTORISATIONS = """
import jax, jax.numpy as jnp, jaxopt_lite as jl

def loss(x, scales):
    matrices = [(scale + jnp.exp(entry)) * jnp.eye(40) + 0.01 for scale, entry in zip(scales, x)]
    return jnp.sum(x**2) - sum(jnp.trace(jnp.linalg.cholesky(m)) for m in matrices) / 400

solve = jax.jit(jax.vmap(lambda scales: jl.minimize(loss, jnp.zeros(2), (scales,)).success))
for _ in range(40):
    assert solve(jnp.linspace(1, 2, 128).reshape(64, 2)).all()
"""


@pytest.mark.thorough
def test_independent_factorisations_end_on_two_threads():
    environment = os.environ | {"PJRT_NPROC": "2", "NPROC": "2", "XLA_FLAGS": ""}
    command = [sys.executable, "-c", TWO_FACTORISATIONS]
    assert subprocess.run(command, env=environment, timeout=300).returncode == 0


@pytest.mark.parametrize(
    ("options", "advice"), [({"trace": True}, "progress=True"), ({"diff": "unrolled"}, "implicit")]
)
def test_too_many_stored_steps_are_refused(options, advice):
    with pytest.raises(ValueError, match=f"limit is .*{advice}"):
        jl.minimize(square, 0.0, (1.0,), max_steps=10**8, **options)
