"""Many problems over many devices, and one large problem over many devices."""

import pathlib
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxopt_lite as jl

COLLECTIVES = ("all-gather", "all-reduce", "all-to-all", "collective-permute")


def logarithm(a):
    return jl.minimize(lambda x: jnp.exp(x) - a * x, 0.0)


def test_any_batch_size_with_gradients_in_own_and_shared_data():
    def total(a, shared):
        solution = jl.shard(lambda a: logarithm(a * shared))(a)
        return solution.x.sum(), solution

    a = np.arange(1.0, 6.0)
    (own, shared), solution = jax.jit(jax.grad(total, (0, 1), has_aux=True))(a, 2.0)
    np.testing.assert_allclose(solution.x, np.log(2 * a), atol=1e-8)
    np.testing.assert_allclose(own, 1 / a, atol=1e-8)
    np.testing.assert_allclose(shared, 5 / 2, atol=1e-8)


def test_devices_do_not_communicate():
    program = jax.jit(jl.shard(logarithm, jax.make_mesh((2, 1), ("a", "b")))).lower(np.ones(8))
    compiled = program.compile()
    assert not [name for name in COLLECTIVES if name in compiled.as_text()]
    assert len(compiled(np.ones(8)).x.sharding.device_set) == 2


def test_arguments_must_share_a_leading_axis():
    with pytest.raises(ValueError, match="leading axis"):
        jl.shard(jnp.add)(np.ones(3), 1.0)


def test_an_objective_that_sums_over_devices_is_one_problem():
    def mean(data):
        return jl.minimize(lambda x: jax.lax.psum(jnp.sum((x - data) ** 2), "rows"), 0.0).x

    mesh = Mesh(jax.devices(), ("rows",))
    solve = jax.shard_map(
        mean, mesh=mesh, in_specs=PartitionSpec("rows"), out_specs=PartitionSpec()
    )
    value, gradient = jax.jit(jax.value_and_grad(solve))(np.arange(4.0))
    np.testing.assert_allclose([value, *gradient], [1.5, 0.25, 0.25, 0.25, 0.25])


@pytest.mark.parametrize("sharded", ["data", "parameters"])
@pytest.mark.parametrize("method", ["lbfgs", "newton_cg", "fista"])
def test_one_sharded_problem_is_not_gathered(method, sharded):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(64, 48)), rng.normal(size=64)
    mesh = Mesh(jax.devices(), ("part",))

    def put(array, *axes):
        return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*axes)))

    if sharded == "data":
        inputs = put(np.zeros(48)), put(A, "part"), put(b, "part")
    else:
        inputs = put(np.zeros(48), "part"), put(A, None, "part"), put(b)

    def solve(x0, A, b):
        return jl.minimize(lambda x: jnp.sum((A @ x - b) ** 2) + x @ x, x0, method=method).x

    compiled = jax.jit(solve).lower(*inputs).compile()
    assert "all-gather" not in compiled.as_text()
    exact = np.linalg.solve(A.T @ A + np.eye(48), A.T @ b)
    np.testing.assert_allclose(compiled(*inputs), exact, atol=1e-7)


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = pathlib.Path(__file__).with_name("one_of_two_processes.py")
    workers = [
        subprocess.Popen([sys.executable, script, address, rank], stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        printed = [worker.communicate(timeout=200)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    for text in printed:
        found = np.array(text.splitlines()[-1].split(), float)
        np.testing.assert_allclose(found, [2, np.log(120), 5], rtol=1e-4)


@pytest.mark.parametrize("size", [8, 7])
def test_a_mesh_with_explicit_axes(size):
    def root(a):
        return jl.minimize(lambda x: jnp.exp(x) - a * x, 0.0).x

    mesh, a = jax.make_mesh((2,), ("batch",), (AxisType.Explicit,)), np.linspace(1, 2, size)
    placed = jax.device_put(a, NamedSharding(mesh, PartitionSpec(None if size % 2 else "batch")))
    with jax.set_mesh(mesh):
        slopes = jax.grad(lambda a: jl.shard(root)(a).sum())(placed)
    np.testing.assert_allclose(slopes, 1 / a, rtol=1e-6)
    if size % 2 == 0:
        with pytest.raises(ValueError, match=r"Write jl.shard\(fn\)"):
            jax.vmap(root)(placed)
        with pytest.raises(ValueError, match="needs automatic ones"):
            jl.minimize(jnp.sum, placed)
