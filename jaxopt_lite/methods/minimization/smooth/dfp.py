"""The DFP method."""

from jax import Array

from jaxopt_lite.linalg import divide, dot
from jaxopt_lite.methods.line_search.base import LineSearch
from jaxopt_lite.methods.line_search.wolfe import StrongWolfe
from jaxopt_lite.methods.minimization.smooth.quasi_newton import LowRank, QuasiNewton


class DFP(QuasiNewton):
    """The quasi-Newton method of Davidon, Fletcher and Powell.

    The direction is −H∇f, and H ← H + ssᵀ/sᵀy − HyyᵀH/yᵀHy.

    Attributes:
        line_search: By default `strong_wolfe(curvature=0.1)`: after loose searches DFP corrects
            its matrix far more slowly than BFGS does.
        cautious: As in `bfgs`.
        interpolate: As in `bfgs`.
        self_scaling: As in `bfgs`.

    Examples:
        >>> method = jl.dfp()
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Fletcher and Powell, "A rapidly convergent descent method for minimization", 1963.
    """

    name = "dfp"

    line_search: LineSearch = StrongWolfe(curvature=0.1)

    def correction(self, s: Array, y: Array, Hy: Array) -> LowRank:
        return dfp_correction(s, y, Hy)


def dfp_correction(s: Array, y: Array, Hy: Array) -> LowRank:
    return (s, divide(1, dot(s, y)) * s), (Hy, -divide(1, dot(y, Hy)) * Hy)


dfp = DFP
