"""The types that solvers share."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.compat._protocol import IterativeSolver, Solver
from jaxopt_lite.compat._types import KKTSolution, OptStep, State
from jaxopt_lite.core import Struct

__all__ = ["IterativeSolver", "KKTSolution", "LinearOperator", "OptStep", "Solver", "State"]


class LinearOperator(Struct):
    """A matrix, for the `make_linop` of an `objective.CompositeLinearFunction`."""

    A: Array

    def matvec(self, x: Array) -> Array:
        return self.A @ x

    def rmatvec(self, x: Array) -> Array:
        return self.A.T @ x

    def column_l2_norms(self, squared: bool = False) -> Array:
        return jnp.linalg.norm(self.A, axis=0) ** (2 if squared else 1)
