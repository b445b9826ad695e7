"""The derivatives of a constrained solution do not depend on the method that found it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl

OTHERS = ["interior_point", "sqp", "penalty", "barrier", "uzawa"]


@pytest.mark.parametrize(
    "method",
    ["augmented_lagrangian", *(pytest.param(name, marks=pytest.mark.thorough) for name in OTHERS)],
)
def test_second_derivatives_and_shadow_prices(method):
    def results(limits):
        solution = jl.minimize(
            lambda x: jnp.sum((x - 2) ** 2),
            jnp.zeros(4),
            eq=lambda x: x[0] + 2 * x[1] - limits[0],
            ineq=lambda x: jnp.sum(x**2) - limits[1],
            bounds=(None, jnp.array([9, 9, 9, limits[2]])),
            method=method,
        )
        eq, ineq, _, upper, _ = solution.multipliers
        return jnp.hstack([solution.value, eq, ineq, upper[3], solution.x])

    @jax.jit
    def along(limits, direction):
        def with_slopes(limits):
            return jax.jvp(results, (limits,), (direction,))

        (values, slopes), (_, curvatures) = jax.jvp(with_slopes, (limits,), (direction,))
        return values, slopes, curvatures

    limits, h = np.array([1.0, 2.0, 0.5]), 1e-3
    for direction in [*np.eye(3), np.array([1.0, -2.0, 1.0]) / 3]:
        values, slopes, curvatures = jax.device_get(along(limits, direction))
        assert (np.abs(values[1:4]) > 0.1).all()
        np.testing.assert_allclose(slopes[0], -values[1:4] @ direction, atol=1e-6)
        above, below = (np.array(along(limits + step * direction, direction)) for step in (h, -h))
        np.testing.assert_allclose([slopes, curvatures], (above - below)[:2] / (2 * h), atol=2e-4)
