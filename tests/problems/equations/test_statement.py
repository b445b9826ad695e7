"""Equations, as users state them."""

import numpy as np
import pytest
from jax.experimental import sparse

import jaxopt_lite as jl


def test_a_sparse_matrix_is_refused_with_advice_that_works():
    A, b = sparse.BCOO.fromdense(np.diag([2.0, 4.0])), np.ones(2)
    with pytest.raises(TypeError, match="lambda x: A @ x"):
        jl.solve_linear(A, b)
    np.testing.assert_allclose(jl.solve_linear(lambda x: A @ x, b).x, [0.5, 0.25])
