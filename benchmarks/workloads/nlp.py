"""Hock-Schittkowski 71 with its two right-hand sides scaled. No JAX peer can take it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from benchmarks.workloads.base import ByPrecision, Contender, Result, Workload, remember_last

START, LOWER, UPPER = (1.0, 5.0, 5.0, 1.0), 1.0, 5.0
ACCURACY = ByPrecision(1e-6, 1e-3)  # of the value and of every constraint, absolute
REFERENCE_TOLERANCE = 1e-10


def generate(rng, batch):
    return np.tile(START, (batch, 1)), [25.0, 40.0] * rng.uniform(0.9, 1.1, (batch, 2))


def objective(x, sides):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def equality(x, sides):
    return x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2 - sides[1]


def inequality(x, sides):
    return sides[0] - x[0] * x[1] * x[2] * x[3]


def solve(tol, x0, sides):
    constraints = {"eq": equality, "ineq": inequality, "bounds": (LOWER, UPPER)}
    return Result.of(jl.minimize(objective, x0, args=(sides,), tol=tol, **constraints))


@functools.cache
def mapped_ipopt(tol, batch):
    import casadi

    x, sides = casadi.SX.sym("x", 4), casadi.SX.sym("sides", 2)
    constraints = casadi.vertcat(equality(x, sides), inequality(x, sides))
    problem = {"x": x, "p": sides, "f": objective(x, sides), "g": constraints}
    settings = {"tol": tol, "bound_relax_factor": 0.0, "print_level": 0, "sb": "yes"}
    options = {"ipopt": settings, "print_time": False, "calc_lam_p": False}
    return casadi.nlpsol("solver", "ipopt", problem, options).map(batch)


def solve_ipopt(tol, x0, sides):
    limits = {"lbx": LOWER, "ubx": UPPER, "lbg": [0, -np.inf], "ubg": 0}
    return np.array(mapped_ipopt(tol, len(x0))(x0=x0.T, p=sides.T, **limits)["x"]).T


@remember_last
def reference(x0, sides):
    return objective(solve_ipopt(REFERENCE_TOLERANCE, x0, sides).T, sides.T)


def error(answers, x0, sides):
    best, x, sides = reference(x0, sides), answers.T, sides.T
    errors = [np.abs(objective(x, sides) - best), np.abs(equality(x, sides)), inequality(x, sides)]
    return np.max([*errors, *(LOWER - x), *(x - UPPER)], axis=0)


WORKLOAD = Workload(
    batch=1024,
    generate=generate,
    error=error,
    accuracy=ACCURACY,
    ours=Contender("jaxopt_lite", solve, ByPrecision(3e-7, 3e-4)),
    peers=(),
    native=Contender("Ipopt", solve_ipopt, ByPrecision(1.5e-6, 3e-2)),
    # LAPACK's Cholesky of 4 × 4, the smallest matrix to which a step can be reduced.
    unit=lambda x, sides: jax.lax.linalg.cholesky(jnp.diag(x), symmetrize_input=False),
    units="steps",
)
