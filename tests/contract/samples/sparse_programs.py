import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jax.tree_util import Partial

import jaxopt_lite as jl
from tests.contract.sample import Sample
from tests.contract.samples.programs import constraints, quadratic_solution, vector


def sparse_quadratic(t):
    """The dense sample, with a function for P and a sparse G."""
    P = Partial(jnp.multiply, vector(t, 1, 1, t))
    G = BCOO((vector(t, t, -1, 1), np.array([[0, 0], [1, 0], [1, 1]])), shape=(2, 3))
    data = constraints(t) | {"G": G, "ub": vector(t, jnp.inf, 9, 20)}
    return jl.QuadraticProgram(P, vector(t, -9, 0, 0), **data)


SAMPLES = {"sparse quadratic": Sample(sparse_quadratic, lambda t: None, quadratic_solution)}
