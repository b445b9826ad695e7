"""Methods for least squares."""

from jaxopt_lite.methods.least_squares.gauss_newton import gauss_newton
from jaxopt_lite.methods.least_squares.levenberg_marquardt import levenberg_marquardt

__all__ = ["gauss_newton", "levenberg_marquardt"]
