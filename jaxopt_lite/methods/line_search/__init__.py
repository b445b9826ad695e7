"""Rules that choose the step size along a descent direction, for `line_search=`."""

from jaxopt_lite.methods.line_search.strong_wolfe import strong_wolfe

__all__ = ["strong_wolfe"]
