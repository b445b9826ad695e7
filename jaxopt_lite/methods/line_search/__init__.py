"""Rules that choose the step size t along a direction d, for `line_search=`.

They work on φ(t) = f(x + t·d). A trial that is not finite counts as too long.
"""

from jaxopt_lite.methods.line_search.armijo import armijo, nonmonotone
from jaxopt_lite.methods.line_search.exact import exact
from jaxopt_lite.methods.line_search.fixed import fixed
from jaxopt_lite.methods.line_search.goldstein import goldstein
from jaxopt_lite.methods.line_search.wolfe import strong_wolfe, wolfe

__all__ = ["armijo", "exact", "fixed", "goldstein", "nonmonotone", "strong_wolfe", "wolfe"]
