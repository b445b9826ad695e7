"""Pictures of solves. They need Matplotlib, which is imported only when one is drawn."""

from jaxopt_lite.plot.plane import iterates
from jaxopt_lite.plot.steps import batch, convergence

__all__ = ["batch", "convergence", "iterates"]
