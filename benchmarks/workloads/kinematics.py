"""Inverse kinematics of a planar arm with 8 joints, by least squares.

The elbow and the hand each have a target, and a weak spring pulls each joint to its start.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from benchmarks.workloads import peers
from benchmarks.workloads.base import ByPrecision, Contender, Result, Workload

JOINTS, SPRING = 8, 0.3
LENGTHS = np.linspace(1.0, 0.5, JOINTS)
# The lengths of the links that lead to the elbow, and of those that lead to the hand.
CHAINS = np.stack([LENGTHS * (np.arange(JOINTS) < JOINTS // 2), LENGTHS])
ACCURACY = ByPrecision(1e-6, 1e-2)  # of ‖Jᵀr‖∞


def positions(angles, xp=jnp):
    headings = xp.cumsum(angles, axis=-1)
    return xp.concatenate([xp.cos(headings) @ CHAINS.T, xp.sin(headings) @ CHAINS.T], axis=-1)


def generate(rng, batch):
    rest = rng.uniform(0.1, 0.7, (batch, JOINTS))
    return rest, rest, positions(rest + 0.3 * rng.normal(size=rest.shape), np)


def residual(angles, rest, target):
    return jnp.concatenate([positions(angles) - target, SPRING * (angles - rest)])


def error(angles, start, rest, target):
    headings = np.cumsum(angles, axis=-1)
    miss_x, miss_y = np.split(positions(angles, np) - target, 2, axis=-1)
    by_heading = (miss_y @ CHAINS) * np.cos(headings) - (miss_x @ CHAINS) * np.sin(headings)
    gradient = by_heading @ np.tri(JOINTS) + SPRING**2 * (angles - rest)
    return np.abs(gradient).max(axis=-1)


def solve(tol, start, *problem):
    return Result.of(jl.least_squares(residual, start, args=problem, tol=tol))


JAXOPT_LM = peers.jaxopt_solver(
    residual,
    "LevenbergMarquardt",
    max_steps=100,
    solver="lu",
    materialize_jac=True,
    damping_parameter=1e-2,
)
WORKLOAD = Workload(
    batch=2048,
    generate=generate,
    error=error,
    accuracy=ACCURACY,
    ours=Contender("jaxopt_lite", solve, ACCURACY),
    peers=(
        Contender(
            "Optimistix dogleg",
            peers.optimistix_least_squares(residual, "Dogleg"),
            ByPrecision(5e-6, 3e-2),
        ),
        Contender("JAXopt Levenberg-Marquardt", JAXOPT_LM, ACCURACY),
        Contender("JAXopt Levenberg-Marquardt", JAXOPT_LM, ACCURACY, tile=16),
    ),
    unit=lambda *problem: (residual(*problem), jax.jacfwd(residual)(*problem)),
)
