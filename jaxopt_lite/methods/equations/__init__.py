"""Methods for systems of equations."""

from jaxopt_lite.methods.equations import newton as _newton  # noqa: F401
from jaxopt_lite.methods.equations import newton_krylov as _newton_krylov  # noqa: F401
from jaxopt_lite.methods.equations.anderson import anderson
from jaxopt_lite.methods.equations.broyden import broyden
from jaxopt_lite.methods.equations.conjugate_gradient import conjugate_gradient
from jaxopt_lite.methods.equations.semismooth_newton import semismooth_newton

__all__ = ["anderson", "broyden", "conjugate_gradient", "semismooth_newton"]
