"""Methods for smooth objectives."""

from jaxopt_lite.methods.smooth import newton as _newton  # noqa: F401
from jaxopt_lite.methods.smooth import newton_cg as _newton_cg  # noqa: F401
from jaxopt_lite.methods.smooth.bfgs import bfgs
from jaxopt_lite.methods.smooth.dfp import dfp
from jaxopt_lite.methods.smooth.gradient_descent import gradient_descent
from jaxopt_lite.methods.smooth.heavy_ball import heavy_ball
from jaxopt_lite.methods.smooth.lbfgs import lbfgs
from jaxopt_lite.methods.smooth.nelder_mead import nelder_mead
from jaxopt_lite.methods.smooth.nesterov import nesterov
from jaxopt_lite.methods.smooth.nonlinear_cg import nonlinear_cg
from jaxopt_lite.methods.smooth.sr1 import sr1
from jaxopt_lite.methods.smooth.trust_region import trust_region

__all__ = [
    "bfgs",
    "dfp",
    "gradient_descent",
    "heavy_ball",
    "lbfgs",
    "nelder_mead",
    "nesterov",
    "nonlinear_cg",
    "sr1",
    "trust_region",
]
