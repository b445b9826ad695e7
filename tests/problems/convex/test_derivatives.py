import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxopt_lite as jl


def assert_matches_differences(solve, data, tolerance):
    """The first and second derivatives of every result, along a random change of all the data."""
    rng = np.random.default_rng(0)
    changes = {name: rng.normal(size=np.shape(array)) for name, array in data.items()}

    def results(t):
        solution = solve(**{name: np.array(data[name]) + t * changes[name] for name in data})
        return ravel_pytree((solution.x, solution.value, solution.multipliers))[0]

    def first(t):
        return jnp.stack(jax.jvp(results, (t,), (1.0,)))

    both = jax.jit(lambda t: jax.jvp(first, (t,), (1.0,)))
    h = 1e-3
    differences = (np.array(both(h)[0]) - np.array(both(-h)[0])) / (2 * h)
    np.testing.assert_allclose(both(0.0)[1], differences, atol=tolerance, rtol=tolerance)
    assert np.abs(differences[1]).max() > 0.1


def test_quadratic_program_in_all_its_data():
    # The equality, the first inequality, one lower bound and one upper bound are active.
    data = {
        "P": np.eye(5) + 0.1,
        "q": [-5.0, 5, -5, 0, 0],
        "G": [[1.0, 0, 0, 0.2, 0], [0, 0, 0, 1, 0]],
        "h": [1.0, 9],
        "A": np.ones((1, 5)),
        "b": [2.0],
        "lb": [-9.0, -1, -9, -np.inf, -9],
        "ub": [9.0, 9, 1, 9, np.inf],
    }
    assert_matches_differences(lambda **d: jl.solve_qp(**d, tol=1e-11), data, 1e-3)


@pytest.mark.thorough
def test_conic_program_in_all_its_data():
    cones = [jl.cones.second_order(3), jl.cones.psd(2)]
    A, b = -np.eye(4, 3)[[3, 0, 1, 2, 3, 3]], [2.0, 0, 0, 0, 2**0.5, 1]
    data = {"P": np.eye(3), "q": [-3.0, -4, 0], "A": A, "b": b}
    assert_matches_differences(lambda **d: jl.solve_conic(**d, cones=cones, tol=1e-12), data, 1e-2)


@pytest.mark.parametrize("kind", ["bounds", pytest.param("cone", marks=pytest.mark.thorough)])
def test_smoothing_differentiates_the_central_path(kind):
    """The least cx on [−1, 1] is a step function of c; the central path rounds it off."""

    def solve(c, kappa):
        if kind == "bounds":
            return jl.solve_lp(c[None], lb=-1.0, ub=1.0, smoothing=kappa).x[0]
        ball = [jl.cones.second_order(2)]
        return jl.solve_conic(None, c[None], [[0], [-1]], [1, 0], ball, smoothing=2 * kappa).x[0]

    c, kappa = np.array([-3.0, 0.01, 0.5, 2.0]), np.array([1.0, 0.1, 1e-3, 50.0])
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(solve)))(c, kappa)
    # The barrier problem has x = (κ − r)/c for r = √(κ² + c²).
    r = np.hypot(kappa, c)
    np.testing.assert_allclose(x, -np.sign(c), atol=1e-6)
    np.testing.assert_allclose(slope, -kappa / (r * (r + kappa)), rtol=1e-6)
