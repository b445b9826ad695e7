"""Constrained problems in the plane that differ only in their data, so that one program solves all.

Each has an objective, one equality and two inequalities, as coefficients of the same terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl

ONE, X, Y, XX, YY, XXX, ROSENBROCK, LOGS = np.eye(8)
ALWAYS_ZERO, NEVER_ACTIVE = 0 * ONE, -ONE
CIRCLE = XX + YY - ONE
DISTANCE = XX + YY - 4 * X - 2 * Y + 5 * ONE  # from (2, 1), squared
PARABOLA_AND_LINE = (XX - Y, X + Y - 2 * ONE)


class Case(NamedTuple):
    fun: np.ndarray
    x0: tuple
    x: tuple | None = None
    multipliers: tuple | None = None  # of the equality and the two inequalities
    eq: np.ndarray = ALWAYS_ZERO
    ineq: tuple = (NEVER_ACTIVE, NEVER_ACTIVE)
    bounds: tuple = (-np.inf, np.inf)


def at_most_zero(row):
    return row, NEVER_ACTIVE


PARABOLA = Case(DISTANCE, (2, 2), (1, 1), (0, 2 / 3, 2 / 3), ineq=PARABOLA_AND_LINE)
STRICTLY_CONVEX = {
    "simplex": Case(
        (XX + YY) / 2, (2, 0), (0.5, 0.5), (-0.5, 0, 0), X + Y - ONE, bounds=(0, np.inf)
    ),
    "mixed": Case(
        XX + 2 * YY - 2 * X - 2 * Y,
        (2, 2),
        (0.6, 0.4),
        (0.4, 0.4, 0),
        X + Y - ONE,
        at_most_zero(X - 0.6 * ONE),
    ),
    "parabola": PARABOLA,
    "half_plane": Case((XX + YY) / 2, (-1, 2), (1, 0), (0, 1, 0), ineq=at_most_zero(ONE - X)),
    "optimal_start": PARABOLA._replace(x0=(1, 1)),
    "steep": PARABOLA._replace(fun=1e8 * DISTANCE, multipliers=None),
    "flat": PARABOLA._replace(fun=1e-8 * DISTANCE, multipliers=None),
    "offset": PARABOLA._replace(fun=DISTANCE + 1e6 * ONE),
    "uneven_rows": PARABOLA._replace(
        ineq=(1e2 * (XX - Y), 1e-4 * (X + Y - 2 * ONE)), multipliers=None
    ),
    "repeated_row": Case(XX + YY, (3, 3), (1, 0), ineq=(ONE - X, ONE - X)),
    "nothing_active": Case(DISTANCE, (9, 9), (2, 1), (0, 0, 0), ineq=at_most_zero(X - 5 * ONE)),
    "far_away": Case(XX + YY, (0, 0), (1e4, 0), ineq=at_most_zero(1e4 * ONE - X)),
    "undefined_below_zero": Case(X + Y - LOGS, (20, 5), (1, 1), (0, 0, 0), X - Y),
}
OTHERS = {
    "linear": Case(
        2 * X - Y, (1, 1), (0, 1), (0, 1, 0), ineq=at_most_zero(X + Y - ONE), bounds=(0, np.inf)
    ),
    "no_objective": Case(0 * ONE, (5, -3), (1, 1), None, X + Y - 2 * ONE, bounds=(1, 9)),
    "start_at_the_centre": Case(XX + 2 * YY, (0, 0), (1, 0), (-1, 0, 0), CIRCLE),
    "maratos": Case(2 * CIRCLE - X, (0.8, 0.6), (1, 0), (-1.5, 0, 0), CIRCLE),
    "weak_penalty_runs_away": Case(YY - XXX, (1, 1), (3, 0), ineq=at_most_zero(X - 3 * ONE)),
    "rosenbrock": Case(ROSENBROCK, (-1.2, 1), (0.78641515, 0.61769831), ineq=at_most_zero(CIRCLE)),
}
INFEASIBLE = {
    "parallel_lines": Case(XX + YY, (3, 2), ineq=(X + ONE, ONE - X)),
    "two_discs": Case(DISTANCE, (3, 2), ineq=(CIRCLE, CIRCLE - 6 * X + 9 * ONE)),
    "negative_square": Case(DISTANCE, (3, 2), eq=XX + YY + ONE),
    "outside_the_box": Case(DISTANCE, (0.5, 0.5), eq=X + Y - 5 * ONE, bounds=(0, 1)),
}
UNBOUNDED = Case(YY - X, (1, 1), ineq=at_most_zero(-X))


def values(point, rows):
    x, y = point
    # A term that is not in use must not overflow or be undefined.
    (c, _), (a, b), positive = (jnp.where(rows[0, k] != 0, point, 1) for k in (-3, -2, -1))
    rosenbrock, logs = 100 * (b - a**2) ** 2 + (1 - a) ** 2, jnp.sum(jnp.log(positive))
    return rows @ jnp.stack([jnp.ones_like(x), x, y, x**2, y**2, c**3, rosenbrock, logs])


def problem(rows, bounds):
    return jl.Problem(
        lambda x: values(x, rows)[0],
        eq=lambda x: values(x, rows)[1],
        ineq=lambda x: values(x, rows)[2:],
        bounds=bounds,
    )


def data(case, dtype):
    rows = np.array([case.fun, case.eq, *case.ineq], dtype)
    return rows, tuple(np.array(case.bounds, dtype)), np.array(case.x0, dtype)


@jax.jit
def _solve(method, rows, bounds, x0, tol):
    return jl.solve(problem(rows, bounds), x0, method=method, tol=tol, trace=True, max_steps=3000)


def solve(method, case, dtype, tol=None):
    tol = tol or (1e-5 if dtype == "float32" else 1e-8)
    return jax.device_get(_solve(method, *data(case, dtype), np.array(tol, dtype)))
