"""Fit a Gaussian peak plus an offset to 64 noisy points, all from one rough start."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from benchmarks.workloads import peers
from benchmarks.workloads.base import ByPrecision, Contender, Result, Workload, in_a_loop

TIMES = np.linspace(-4, 4, 64)
NOISE = 0.05
ACCURACY = ByPrecision(1e-6, 1e-2)  # of ‖Jᵀr‖∞


def model(parameters, xp=jnp):
    height, centre, width, offset = (parameters[..., i, None] for i in range(4))
    return height * xp.exp(-0.5 * ((TIMES - centre) / width) ** 2) + offset


def generate(rng, batch):
    truth = rng.uniform([1, -1, 0.5, -0.5], [3, 1, 1.5, 0.5], (batch, 4))
    y = model(truth, np) + NOISE * rng.normal(size=(batch, TIMES.size))
    return np.tile([2.0, 0.0, 1.0, 0.0], (batch, 1)), y


def residual(parameters, y):
    return model(parameters) - y


def jacobian(parameters):
    height, centre, width = (parameters[..., i, None] for i in range(3))
    z = (TIMES - centre) / width
    peak = np.exp(-0.5 * z**2)
    slope = height * peak * z / width
    return np.stack([peak, slope, slope * z, np.ones_like(z)], axis=-1)


def error(parameters, start, y):
    return np.abs(np.vecmat(model(parameters, np) - y, jacobian(parameters))).max(axis=-1)


def solve(tol, start, y):
    return Result.of(jl.least_squares(residual, start, args=(y,), tol=tol))


def solve_scipy(tol, start, y):
    from scipy.optimize import leastsq

    return leastsq(lambda p: model(p, np) - y, start, Dfun=jacobian, ftol=0, xtol=0, gtol=tol)[0]


JAXOPT_LM = peers.jaxopt_solver(
    residual,
    "LevenbergMarquardt",
    max_steps=100,
    solver="lu",
    materialize_jac=True,
    damping_parameter=1e-2,
)
WORKLOAD = Workload(
    batch=4096,
    generate=generate,
    error=error,
    accuracy=ACCURACY,
    ours=Contender("jaxopt_lite", solve, ACCURACY),
    peers=(
        Contender(
            "Optimistix Levenberg-Marquardt",
            peers.optimistix_least_squares(residual, "LevenbergMarquardt"),
            ACCURACY,
        ),
        # Undamped steps diverge on about 1 % of the problems, so this counts only on some seeds.
        Contender(
            "Optimistix Gauss-Newton",
            peers.optimistix_least_squares(residual, "GaussNewton", max_steps=20),
            ByPrecision(1e-6, 1e-2),
        ),
        Contender("JAXopt Levenberg-Marquardt", JAXOPT_LM, ACCURACY),
        Contender("JAXopt Levenberg-Marquardt", JAXOPT_LM, ACCURACY, tile=16),
    ),
    native=Contender("SciPy MINPACK", in_a_loop(solve_scipy), ByPrecision(3e-7, 3e-3)),
    unit=lambda start, y: (residual(start, y), jax.jacfwd(residual)(start, y)),
)
