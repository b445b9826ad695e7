"""Easy problems with known solutions and derivatives, each stated in random units.

In plain units the unknown is u, and t = 0 is a parameter. The solver sees x = d·u, each row times
its own factor, and the objective times another. The residuals of a fit share one factor, since
their weights are part of the problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl

KINDS = "smooth", "bounded", "least_squares", "root", "qp", "nonlinear"
DECADES = {"float32": 5, "float64": 10}
ACCURACY = {"float32": 1e-2, "float64": 1e-4}
N, RESIDUALS = 5, 12
# Of the constraints, the first is an equality, the second binds, and the others have slack.
ROWS, BINDING = 4, 2
BENDS = np.array([0.05, 0.4, 0.3, 0.2], np.float32)  # the curvature of each


class Data(NamedTuple):
    solution: np.ndarray
    start: np.ndarray
    matrix: np.ndarray  # the Hessian of the objective at the solution, or the Jacobian
    offset: np.ndarray  # the gradient there, or the residuals
    tilt: np.ndarray  # the derivative of that in t
    normals: np.ndarray  # of the constraints
    slacks: np.ndarray
    shifts: np.ndarray  # the derivative of the constraints in t
    lower: np.ndarray
    upper: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    weight: np.ndarray


def draw(kind, rng, decades):
    """One problem, and du/dt. Some start from zero, have zeros, or have uncoupled variables."""
    solution = rng.choice([-1, 1], N) * rng.uniform(0.5, 2, N)
    solution *= (rng.random(N) > 0.3) | (rng.random() > 0.3)
    start = (solution + rng.uniform(-1, 1, N)) * (rng.random() > 0.3)
    coupling = (rng.random() > 0.25) * rng.normal(size=(N, N)) / N**0.5
    matrix = np.diag(rng.uniform(1, 3, N))
    matrix += 0.4 * coupling if kind == "root" else coupling @ coupling.T
    offset, tilt, shifts = np.zeros(N), rng.normal(size=N), rng.normal(size=ROWS)
    normals = np.linalg.qr(rng.normal(size=(N, ROWS)))[0].T + 0.1 * rng.normal(size=(ROWS, N))
    slacks = rng.uniform(0.3, 1, ROWS) * (np.arange(ROWS) >= BINDING)
    lower, upper = np.full(N, -np.inf), np.full(N, np.inf)
    hessian, active, moves = matrix, np.zeros((0, N)), np.zeros(0)

    if kind == "least_squares":
        basis = np.linalg.qr(rng.normal(size=(RESIDUALS, RESIDUALS)))[0]
        matrix, tilt = basis[:, :N] @ matrix, rng.normal(size=RESIDUALS)
        offset = rng.choice([0, 0.1]) * basis[:, N]
        derivative = -np.linalg.lstsq(matrix, tilt)[0]
    else:
        if kind in ("bounded", "qp", "nonlinear"):
            lower = np.where(rng.random(N) < 0.7, solution - rng.uniform(0.3, 2, N), lower)
            upper = np.where(rng.random(N) < 0.7, solution + rng.uniform(0.3, 2, N), upper)
        if kind == "bounded":
            held = rng.choice([-1, 0, 0, 1], N)
            lower, upper = np.where(held > 0, solution, lower), np.where(held < 0, solution, upper)
            offset = held * rng.uniform(0.3, 2, N)
            active, moves = np.eye(N)[held != 0], np.zeros(np.count_nonzero(held))
        if kind in ("qp", "nonlinear"):
            multipliers = np.array([rng.normal(), rng.uniform(0.3, 2)])
            active, moves = normals[:BINDING], shifts[:BINDING]
            offset = -multipliers @ active
            if kind == "nonlinear":
                hessian = matrix + np.eye(N) * (BENDS[:BINDING] @ multipliers)
        system = np.block([[hessian, active.T], [active, np.zeros((len(active),) * 2)]])
        derivative = -np.linalg.solve(system, np.concatenate([tilt, moves]))[:N]

    factors = (10 ** rng.uniform(-decades, decades, shape) for shape in (N, N, ()))
    start = np.clip(start, lower, upper)
    parts = solution, start, matrix, offset, tilt, normals, slacks, shifts, lower, upper
    return Data(*parts, *factors), derivative


def solve(kind, data, t, **options):
    d, rows = data.columns, data.rows[:ROWS]
    x0, bounds = d * data.start, (d * data.lower, d * data.upper)
    # Multiplied out, as users write it, so that terms cancel at the solution.
    linear = data.offset - data.matrix @ data.solution + t * data.tilt
    limits = data.normals @ data.solution + data.slacks - t * data.shifts

    def objective(x):
        u = x / d
        quartic = jnp.sum((u - data.solution) ** 4) / 10
        return data.weight * (u @ data.matrix @ u / 2 + linear @ u + quartic)

    def residuals(x):
        cubic = (x / d - data.solution) ** 3 / 5
        return data.matrix @ (x / d + cubic) + linear

    def constraints(x):
        squares = jnp.sum((x / d - data.solution) ** 2) / 2
        return rows * (data.normals @ (x / d) - limits + BENDS * squares)

    if kind == "least_squares":
        return jl.least_squares(lambda x: jnp.sqrt(data.weight) * residuals(x), x0, **options)
    if kind == "root":
        return jl.root(lambda x: data.rows * residuals(x), x0, **options)
    if kind == "qp":
        P, q = data.weight * data.matrix / d / d[:, None], data.weight * linear / d
        C, limits = rows[:, None] * data.normals / d, rows * limits
        return jl.solve_qp(P, q, C[1:], limits[1:], C[:1], limits[:1], *bounds, **options)
    if kind == "nonlinear":
        options |= {"eq": lambda x: constraints(x)[:1], "ineq": lambda x: constraints(x)[1:]}
    return jl.minimize(objective, x0, bounds=None if kind == "smooth" else bounds, **options)


class Outcome(NamedTuple):
    solved: np.ndarray
    false_success: np.ndarray
    wrong_derivative: np.ndarray
    solution: jl.Solution
    data: Data


def run(kind, dtype, count, seed=0, **options):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    problems, expected = zip(*(draw(kind, rng, DECADES[dtype]) for _ in range(count)), strict=True)
    data = Data(*(np.array(part, dtype) for part in zip(*problems, strict=True)))

    def with_derivative(data):
        def plain(t):
            solution = solve(kind, data, t, **options)
            return solution.x / data.columns, solution

        return jax.jvp(plain, (jnp.zeros((), dtype),), (jnp.ones((), dtype),), has_aux=True)

    u, derivative, solution = jax.jit(jax.vmap(with_derivative))(data)
    success = np.asarray(solution.success)
    right = np.abs(u - data.solution).max(axis=1) <= ACCURACY[dtype]
    right_derivative = np.abs(derivative - np.array(expected)).max(axis=1) <= 10 * ACCURACY[dtype]
    return Outcome(success & right, success & ~right, success & ~right_derivative, solution, data)
