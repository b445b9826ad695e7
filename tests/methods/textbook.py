"""Constrained problems with known answers, for every method that can take them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl


class Textbook(NamedTuple):
    fun: Callable
    constraints: dict[str, Any]  # the keywords of `minimize`
    x0: tuple[float, ...]  # infeasible
    x: tuple[float, ...]
    value: float
    multipliers: dict[str, Any]


PROBLEMS = {
    "nearest_on_simplex": Textbook(
        lambda x: jnp.sum(x**2) / 2,
        {"eq": lambda x: x[0] + x[1] - 1, "bounds": (0.0, None)},
        (2.0, 0.0),
        (0.5, 0.5),
        0.25,
        {"eq": -0.5, "lower": (0.0, 0.0)},
    ),
    "equality_and_inequality": Textbook(
        lambda x: x[0] ** 2 + 2 * x[1] ** 2 - 2 * x[0] - 2 * x[1],
        {"eq": lambda x: x[0] + x[1] - 1, "ineq": lambda x: x[0] - 0.6},
        (2.0, 2.0),
        (0.6, 0.4),
        -1.32,
        {"eq": 0.4, "ineq": 0.4},
    ),
    "parabola_and_line": Textbook(
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        {"ineq": lambda x: jnp.stack([x[0] ** 2 - x[1], x[0] + x[1] - 2])},
        (2.0, 2.0),
        (1.0, 1.0),
        1.0,
        {"ineq": (2 / 3, 2 / 3)},
    ),
    "half_plane": Textbook(
        lambda x: jnp.sum(x**2) / 2,
        {"ineq": lambda x: 1 - x[0]},
        (-1.0, 2.0),
        (1.0, 0.0),
        0.5,
        {"ineq": 1.0},
    ),
    "linear": Textbook(
        lambda x: 2 * x[0] - x[1],
        {"ineq": lambda x: x[0] + x[1] - 1, "bounds": (0.0, None)},
        (1.0, 1.0),
        (0.0, 1.0),
        -1.0,
        {"ineq": 1.0, "lower": (3.0, 0.0)},
    ),
}


def check(name, dtype, **options):
    """Solve one problem with the shared keywords `options`, and compare all that is known."""
    case = PROBLEMS[name]
    solve = jax.jit(lambda x0: jl.minimize(case.fun, x0, **case.constraints, **options))
    solution = solve(np.array(case.x0, dtype))
    atol = 100 * (options.get("tol") or (1e-5 if dtype == "float32" else 1e-8))
    assert solution.status == jl.Status.CONVERGED, solution
    assert solution.x.dtype == solution.value.dtype == dtype
    np.testing.assert_allclose(solution.x, case.x, atol=atol)
    np.testing.assert_allclose(solution.value, case.value, atol=atol)
    for field, expected in case.multipliers.items():
        found = getattr(solution.multipliers, field)
        assert found.shape == np.shape(expected)
        np.testing.assert_allclose(found, expected, atol=atol)
    return solution
