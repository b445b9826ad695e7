"""Methods for smooth objectives."""

from jaxopt_lite.methods.smooth import newton_cg as _newton_cg  # noqa: F401
from jaxopt_lite.methods.smooth.bfgs import bfgs
from jaxopt_lite.methods.smooth.lbfgs import lbfgs

__all__ = ["bfgs", "lbfgs"]
