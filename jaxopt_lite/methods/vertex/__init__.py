"""Methods for linear and quadratic programs that work on active constraints."""

from jaxopt_lite.methods.vertex.active_set import active_set
from jaxopt_lite.methods.vertex.seidel import seidel
from jaxopt_lite.methods.vertex.simplex import simplex

__all__ = ["active_set", "seidel", "simplex"]
