"""How the engine scales: python -m benchmarks.scale.engine [figure ...]

Each figure is a ratio within one run, or a size. All are float64, best of five.
"""

import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from benchmarks import workloads
from benchmarks.measure import best_time, compile_afresh
from benchmarks.workloads import rosenbrock
from jaxopt_lite.backend import batching

TOL = 1e-6


def compile_seconds(function, *data):
    return min(compile_afresh(function, data)[1]["compile_seconds"] for _ in range(2))


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def compilation():
    def batch_of(size, max_steps):
        def solve(x0, coefficient):
            return jl.minimize(rosenbrock.objective, x0, (coefficient,), max_steps=max_steps).x

        return compile_seconds(jax.vmap(solve), *rosenbrock.WORKLOAD.data(batch=size))

    def on_joined(x):
        return jnp.sum((jnp.concatenate(x) - 1) ** 4)

    def on_each_leaf(x):
        return sum(jnp.sum((leaf - 1) ** 4) for leaf in x)

    def split_in(leaves, loss):
        x0 = tuple(jnp.zeros(1000 // leaves) for _ in range(leaves))
        return compile_seconds(lambda x0: jl.minimize(loss, x0, method="lbfgs").x, x0)

    print(f"compile, 100 problems and 100 steps: {batch_of(100, 100):.2f} s")
    print(f"compile, 100,000 problems and a million steps: {batch_of(10**5, 10**6):.2f} s")
    for loss in (on_joined, on_each_leaf):
        one, many = split_in(1, loss), split_in(200, loss)
        print(
            f"compile, objective {loss.__name__}: 1 leaf {one:.2f} s, "
            f"200 leaves {many:.2f} s ({many / one:.1f} times)"
        )


def single():
    """One small problem, beside the peers, and without `jit`."""
    problem = [array[0] for array in rosenbrock.WORKLOAD.data(batch=1)]

    def microseconds(function):
        def repeated():
            for _ in range(200):
                jax.block_until_ready(function(*problem))

        repeated()
        return 1e6 * best_time(repeated, ()) / 200

    for contender in (rosenbrock.WORKLOAD.ours, *rosenbrock.WORKLOAD.peers):
        solve = jax.jit(jax.tree_util.Partial(contender.solve, contender.tol.current))
        print(f"one rosenbrock problem, {contender.name}: {microseconds(solve):.0f} µs")
    eager = microseconds(lambda *problem: rosenbrock.solve(TOL, *problem))
    print(f"one rosenbrock problem, jaxopt_lite without jit: {eager:.0f} µs")


def stragglers():
    """A few problems take 50 times the steps, through a step size 50 times shorter."""
    rng = np.random.default_rng(0)
    targets, usual = rng.normal(size=(4096, 10)), np.full(4096, 0.2)
    uneven = np.where(np.arange(4096) % 100 == 99, usual / 45, usual)

    def solve(target, step_size):
        method = jl.proximal_gradient(step_size=step_size)
        return jl.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), 0 * target, method=method).steps

    for path in (None, "lanes"):
        batching.forced_path.set(path)
        program = jax.jit(jax.vmap(solve)).lower(targets, usual).compile()
        steps = np.asarray(program(targets, uneven))
        slowdown = best_time(program, (targets, uneven)) / best_time(program, (targets, usual))
        print(
            f"1 % of problems with {steps[99::100].mean() / np.median(steps):.0f} times the steps, "
            f"{path or 'kernels'}: {slowdown:.2f} times the time"
        )
    batching.forced_path.set(None)


def growth():
    for name in ("rosenbrock", "qp4"):
        workload = workloads.load(name)
        program = jax.jit(workload.batched(workload.ours))
        small, large = (
            best_time(program, workload.data(batch=factor * workload.batch)) for factor in (1, 10)
        )
        print(f"ten times the batch, {name}: {large / small:.1f} times the time")


def gradient_memory():
    def kilobytes(diff, max_steps):
        def least(target):
            options = {"method": "gradient_descent", "max_steps": max_steps, "diff": diff}
            x0 = jnp.zeros_like(target)
            return jl.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), x0, **options).x.sum()

        return compile_afresh(jax.grad(least), (jnp.ones(1000),))[1]["peak_bytes"] / 1e3

    for diff in ("implicit", "unrolled"):
        few, many = kilobytes(diff, 100), kilobytes(diff, 10_000)
        print(f"{diff} gradient: {few:.0f} kB for up to 100 steps, {many:.0f} kB for 10,000")


def devices():
    workload = workloads.load("logistic")
    data, solve = workload.data(), jax.tree_util.Partial(workload.ours.solve, TOL)
    one, all_of_them = (best_time(jax.jit(over(solve)), data) for over in (jax.vmap, jl.shard))
    print(f"logistic, jl.shard on {jax.device_count()} devices: {one / all_of_them:.2f} times vmap")


def million_variables():
    target = jnp.sin(jnp.arange(10**6) / 100)

    def loss(x, target):
        return jnp.sum(jnp.cosh(x - target)) + 10 * jnp.sum(jnp.diff(x) ** 2)

    for method in ("lbfgs", "newton_cg"):
        start = time.perf_counter()
        solution = jl.minimize(loss, jnp.zeros_like(target), (target,), method=method)
        residual = float(jnp.abs(jax.grad(loss)(solution.x, target)).max())
        print(
            f"a million variables, {method}: ‖∇f‖∞ = {residual:.0e} in {solution.steps} steps, "
            f"{time.perf_counter() - start:.1f} s with compilation, peak {peak_gigabytes():.2f} GB"
        )


def million_qps():
    workload = workloads.load("qp4")
    data = workload.data(batch=10**6)
    program = jax.jit(jax.vmap(jl.solve_qp)).lower(*data).compile()
    start = time.perf_counter()
    solved = float(program(*data).success.mean())
    print(
        f"a million qp4 problems: {100 * solved:.4f} % solved in "
        f"{time.perf_counter() - start:.1f} s, peak {peak_gigabytes():.2f} GB"
    )


# The peak memory of a process only rises, so the order is that of size.
FIGURES = (compilation, single, stragglers, growth, gradient_memory, devices)
FIGURES += (million_variables, million_qps)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    for figure in FIGURES:
        if figure.__name__ in sys.argv[1:] or not sys.argv[1:]:
            figure()
