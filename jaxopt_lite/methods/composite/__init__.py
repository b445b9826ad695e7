"""Methods for a smooth objective plus a nonsmooth term or a set."""

from jaxopt_lite.methods.composite.fista import fista
from jaxopt_lite.methods.composite.proximal_gradient import projected_gradient, proximal_gradient

__all__ = ["fista", "projected_gradient", "proximal_gradient"]
