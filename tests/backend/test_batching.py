"""Each problem of a batch gets the answer that it would get alone, on every path."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite.backend import batching
from jaxopt_lite.backend.kernel import launch
from jaxopt_lite.tracing.closure import Closure


@contextlib.contextmanager
def on_path(path):
    token = batching.forced_path.set(path)
    try:
        yield
    finally:
        batching.forced_path.reset(token)


def valley(x, steepness):
    return steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def descend(steepness, max_steps):
    start = jnp.array([-1.2, 1.0])
    solution = jl.minimize(valley, start, (steepness,), max_steps=max_steps)
    return solution.x, solution.status, solution.steps


@pytest.mark.parametrize("path", [None, "lanes", "whole"])
def test_every_path_gives_the_lone_answers(path):
    # A size that no group of lanes divides, with very uneven work and some problems done at once.
    rng = np.random.default_rng(0)
    steepness, max_steps = 10 ** rng.uniform(0, 3, 203), rng.choice([0, 3, 500], 203)
    steepness[17] = np.nan
    alone = [descend(a, int(limit)) for a, limit in zip(steepness, max_steps, strict=True)]
    x, status, steps = map(np.array, zip(*alone, strict=True))
    with on_path(path):
        found = jax.jit(jax.vmap(descend))(steepness, max_steps)
    np.testing.assert_allclose(found[0], x, atol=1e-7)
    np.testing.assert_array_equal(found[1], status)
    # Rounding can change the length of a long path, but of no short one.
    np.testing.assert_array_equal(np.asarray(found[2])[steps < 20], steps[steps < 20])
    assert set(status) == {jl.Status.CONVERGED, jl.Status.MAX_STEPS, jl.Status.NONFINITE}


@pytest.mark.parametrize(
    ("path", "rows", "data_outside"),
    [(None, 5, True), ("whole", 5, True), ("lanes", 5, True), ("lanes", 300, False)],
)
def test_nested_vmaps(path, rows, data_outside):
    """With many rows the data stays shared, and with few the two batches merge."""
    rng = np.random.default_rng(1)
    A, b, weights = rng.normal(size=(3, rows, 2)), rng.normal(size=rows), np.linspace(1, 2, 20)

    def ridge(A, weight):
        return jl.minimize(lambda x: jnp.sum((A @ x - b) ** 2) + weight * x @ x, jnp.zeros(2)).x

    inner, outer = ((None, 0), (0, None)) if data_outside else ((0, None), (None, 0))
    with on_path(path):
        found = jax.jit(jax.vmap(jax.vmap(ridge, inner), outer))(A, weights)
    normal = (A.mT @ A)[:, None] + weights[:, None, None] * np.eye(2)
    exact = np.linalg.solve(normal, (b @ A)[:, None, :, None])[..., 0]
    np.testing.assert_allclose(found, exact if data_outside else exact.swapaxes(0, 1), atol=1e-8)


def test_hessian_of_a_batch_inside_scan():
    def cube_root(a):
        return jl.minimize(lambda x: x**4 / 4 - a * x, 1.0).x

    def twice(a):
        return jax.lax.scan(lambda a, _: (jax.vmap(cube_root)(a), None), a, length=2)[0].sum()

    a = np.array([2.0, 3.0])
    np.testing.assert_allclose(
        jax.jit(jax.hessian(twice))(a), np.diag(-8 / 81 * a ** (1 / 9 - 2)), atol=1e-7
    )


def test_a_small_solve_becomes_one_kernel_unless_switched_off(monkeypatch):
    def compiled():
        jax.clear_caches()
        return jax.jit(lambda a: descend(a, 100)).lower(1.0).as_text()

    assert ("xla_cpu_small_call" in compiled()) == batching.has_kernel()
    monkeypatch.setenv("JAXOPT_LITE_KERNELS", "0")
    assert "xla_cpu_small_call" not in compiled()


RNG = np.random.default_rng(2)
WIDE, TALL = RNG.normal(size=(10, 20)), RNG.normal(size=(250, 20))
# What XLA cannot put in a kernel, and its neighbours that it can.
OPERATIONS = {
    "large matrix product": (lambda x: (TALL * x) @ TALL[:60].T, False),
    "long sum": (lambda x: (TALL * x).sum(1), False),
    "scatter": (lambda x: x[np.array([1, 5, 1])], False),
    "sort": (jnp.sort, False),
    "cholesky": (lambda x: jnp.linalg.cholesky(jnp.diag(1 + x**2)), False),
    "matrix product": (lambda x: (WIDE * x) @ WIDE.T, True),
    "batch of products": (
        lambda x: (TALL[:200] * x).reshape(5, 40, 20) @ WIDE.reshape(5, 20, 2),
        True,
    ),
    "tiny matrix product": (lambda x: x.reshape(4, 5) @ WIDE[:5, :7], True),
    "matrix times vector": (lambda x: TALL @ x, True),
    "sum": (lambda x: (TALL[:200] * x).sum(1), True),
    "slices": (lambda x: jnp.cumsum(x.at[3].set(x[jnp.argmax(x)])[::-1]), True),
    "elementary functions": (lambda x: jnp.tanh(x) + jnp.log2(2 + x**2), True),
    "special functions": (lambda x: jax.scipy.special.erf(x) + jax.lax.lgamma(2 + x**2), True),
}


@pytest.mark.parametrize(("operation", "fits"), OPERATIONS.values(), ids=OPERATIONS)
def test_any_objective_compiles(operation, fits):
    def objective(x):
        return jnp.sum((x - np.arange(20)) ** 2) + 1e-6 * jnp.sum(jnp.sin(operation(x)))

    x0 = jnp.arange(20.0) / 2
    assert (not launch.obstacles(Closure.trace(jax.grad(objective), x0))) == fits
    np.testing.assert_allclose(jl.minimize(objective, x0).x, np.arange(20), atol=1e-2)


def test_many_leaves_stay_out_of_the_kernel():
    def solve(target):
        def objective(x):
            return sum(jnp.sum((leaf - k * target) ** 2) for k, leaf in enumerate(x))

        return jnp.stack(jl.minimize(objective, (jnp.zeros(2),) * 13).x)

    targets = RNG.normal(size=(3, 2))
    lowered = jax.jit(jax.vmap(solve)).lower(targets)
    assert "xla_cpu_small_call" not in lowered.as_text()
    expected = np.arange(13)[:, None] * targets[:, None]
    np.testing.assert_allclose(lowered.compile()(targets), expected, atol=1e-7)


def test_results_that_nothing_reads_are_not_stored():
    def results(read):
        solve = jax.vmap(lambda a: read(jl.minimize(valley, jnp.zeros(2), (a,))))
        return jax.jit(solve).lower(np.ones(77)).as_text()

    assert "77x2x2xf64" in results(lambda solution: solution)
    assert "77x2x2xf64" not in results(lambda solution: solution.x)


def test_a_result_that_needs_no_input_or_no_jit():
    def tolerance(a):
        return jl.minimize(valley, jnp.zeros(2), (a,), tol=0.25).state.tol

    np.testing.assert_array_equal(jax.jit(jax.vmap(tolerance))(np.ones(3)), [0.25] * 3)
    with jax.disable_jit():
        x = jax.vmap(lambda a: jl.minimize(lambda x: (x - a) ** 2, 0.0).x)(np.array([1.0, 2.0]))
    np.testing.assert_allclose(x, [1, 2])


def test_a_sole_result_that_is_large():
    a = np.linspace(1, 2, 50_000)
    solve = jax.vmap(lambda a: jl.minimize(lambda x: jnp.sum((x - a) ** 2), jnp.zeros(2)).x)
    np.testing.assert_allclose(jax.jit(solve)(a), np.c_[a, a])
