"""Methods for one variable."""

from jaxopt_lite.methods.scalar.bisection import bisection
from jaxopt_lite.methods.scalar.brent import brent
from jaxopt_lite.methods.scalar.golden_section import golden_section

__all__ = ["bisection", "brent", "golden_section"]
