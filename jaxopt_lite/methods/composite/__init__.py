"""Methods for a smooth objective plus a nonsmooth term or a set."""

from jaxopt_lite.methods.composite.accelerated_mirror import accelerated_mirror
from jaxopt_lite.methods.composite.coordinate_descent import coordinate_descent
from jaxopt_lite.methods.composite.fista import fista
from jaxopt_lite.methods.composite.mirror_descent import mirror_descent
from jaxopt_lite.methods.composite.proximal_gradient import projected_gradient, proximal_gradient
from jaxopt_lite.methods.composite.proximal_point import proximal_point
from jaxopt_lite.methods.composite.subgradient import subgradient

__all__ = [
    "accelerated_mirror",
    "coordinate_descent",
    "fista",
    "mirror_descent",
    "projected_gradient",
    "proximal_gradient",
    "proximal_point",
    "subgradient",
]
