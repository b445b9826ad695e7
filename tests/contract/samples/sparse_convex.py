import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import jaxopt_lite as jl
from tests.contract.sample import Sample
from tests.contract.samples.convex import constraints, quadratic_solution, vector


def sparse_quadratic(t):
    """The dense sample, with a sparse P."""
    P = BCOO((vector(t, 1, 1, t), np.array([[0, 0], [1, 1], [2, 2]])), shape=(3, 3))
    data = constraints(t) | {"ub": vector(t, jnp.inf, 9, 20)}
    return jl.QuadraticProgram(P, vector(t, -9, 0, 0), **data)


SAMPLES = {"sparse quadratic": Sample(sparse_quadratic, lambda t: None, quadratic_solution)}
