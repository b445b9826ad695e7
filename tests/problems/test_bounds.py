"""Bounds are read as (lower, upper), and refused where SciPy's order is the likelier meaning."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite.core.layout import Layout
from jaxopt_lite.problems.bounds import flat_bounds


def read(bounds):
    x0 = jnp.zeros(2)
    return flat_bounds(bounds, x0, Layout.of(x0))


@pytest.mark.parametrize(
    "bounds", [((0, None), (0, None)), ((-1, 1), (-1, 1)), ((0, 1), (0, 2)), [(0, 1), (2, 3)]]
)
def test_scipys_pairs_for_two_variables_are_refused(bounds):
    with pytest.raises(ValueError, match="could be read two ways"):
        read(bounds)


@pytest.mark.parametrize(
    "bounds", [((0, 0), (1, 1)), ((0, 1), (1, 3)), ((1, 0), (1, 2)), (np.arange(2), [2, 3])]
)
@pytest.mark.filterwarnings("error")
def test_other_sequences_are_lower_and_upper(bounds):
    np.testing.assert_array_equal(read(bounds), bounds)


@pytest.mark.parametrize("bounds", [((0, 1), (2, 10)), ([0, 1], [2, 10]), [[0, 1], [2, 10]]])
def test_bounds_that_scipy_reads_otherwise_get_a_warning_with_both_readings(bounds):
    both = r"0 <= x\[0\] <= 2 and 1 <= x\[1\] <= 10.*0 <= x\[0\] <= 1 and 2 <= x\[1\] <= 10"
    with pytest.warns(UserWarning, match=both) as caught:
        np.testing.assert_array_equal(read(bounds), bounds)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("lower", "upper"), [(1, 0), (np.inf, None), (None, -np.inf), (np.nan, 1)])
def test_minimize_and_programs_refuse_the_same_bounds(lower, upper):
    with pytest.raises(ValueError, match="no room for entry 0"):
        jl.minimize(jnp.sum, np.zeros(2), bounds=(lower, upper))
    with pytest.raises(ValueError, match="no room for entry 0"):
        jl.solve_lp(np.ones(2), lb=lower, ub=upper)
