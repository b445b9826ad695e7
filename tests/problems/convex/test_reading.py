"""A program's data, as users write it."""

import jax
import numpy as np
import pytest

import jaxopt_lite as jl


@pytest.mark.filterwarnings("error")
def test_numpy_data_takes_the_default_precision_without_a_warning(dtype):
    program = jl.QuadraticProgram(np.eye(2), np.ones(2), lb=0.0)
    assert jax.eval_shape(lambda: program.bind(None)[0].q).dtype == dtype
