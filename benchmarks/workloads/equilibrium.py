"""A deep equilibrium layer, z = tanh(Wz + x), of width 32 with one shared W."""

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from benchmarks.workloads import peers
from benchmarks.workloads.base import ByPrecision, Contender, Result, Workload

WIDTH, CONTRACTION = 32, 0.95
ACCURACY = ByPrecision(1e-8, 1e-4)  # of ‖tanh(Wz + x) − z‖∞
# The peers measure the residual in other norms, so they start loose and are tightened.
LOOSE = ByPrecision(1e-7, 1e-3)


def generate(rng, batch):
    W = CONTRACTION * np.linalg.qr(rng.normal(size=(WIDTH, WIDTH)))[0]
    inputs = 10 ** rng.uniform(-1, 0, (batch, 1)) * rng.normal(size=(batch, WIDTH))
    return W, np.zeros((batch, WIDTH)), inputs


def layer(z, W, x):
    return jnp.tanh(W @ z + x)


def error(z, W, z0, x):
    return np.abs(np.tanh(z @ W.T + x) - z).max(axis=-1)


def solve(tol, W, z0, x):
    return Result.of(jl.fixed_point(layer, z0, args=(W, x), tol=tol))


def solve_optimistix(tol, W, z0, x):
    import optimistix as optx

    solver = optx.FixedPointIteration(rtol=0, atol=tol)
    return optx.fixed_point(
        lambda z, args: layer(z, *args), solver, z0, (W, x), max_steps=1000, throw=False
    ).value


def jaxopt_peer(method):
    inner = peers.jaxopt_solver(layer, method)
    return lambda tol, W, z0, x: inner(tol, z0, W, x)


WORKLOAD = Workload(
    batch=1024,
    generate=generate,
    shared=1,
    error=error,
    accuracy=ACCURACY,
    ours=Contender("jaxopt_lite", solve, ACCURACY),
    peers=(
        Contender("Optimistix iteration", solve_optimistix, LOOSE),
        Contender("JAXopt iteration", jaxopt_peer("FixedPointIteration"), LOOSE),
        Contender("JAXopt iteration", jaxopt_peer("FixedPointIteration"), LOOSE, tile=32),
        Contender("JAXopt Anderson", jaxopt_peer("AndersonAcceleration"), LOOSE),
    ),
    unit=lambda W, z, x: layer(z, W, x),
)
