"""JAXopt's interface on our methods: `from jaxopt_lite import compat as jaxopt`."""

import sys
from typing import NoReturn

from jaxopt_lite.compat import (
    base,
    implicit_diff,
    linear_solve,
    loop,
    loss,
    objective,
    projection,
    prox,
    tree_util,
)
from jaxopt_lite.compat._equations import (
    AndersonAcceleration,
    Bisection,
    Broyden,
    FixedPointIteration,
)
from jaxopt_lite.compat._least_squares import GaussNewton, LevenbergMarquardt
from jaxopt_lite.compat._optax import OptaxSolver
from jaxopt_lite.compat._osqp import OSQP, BoxOSQP
from jaxopt_lite.compat._programs import BoxCDQP, EqualityConstrainedQP
from jaxopt_lite.compat._proximal import (
    BlockCoordinateDescent,
    GradientDescent,
    MirrorDescent,
    ProjectedGradient,
    ProximalGradient,
)
from jaxopt_lite.compat._scipy import ScipyBoundedMinimize, ScipyMinimize
from jaxopt_lite.compat._smooth import BFGS, LBFGS, LBFGSB, NonlinearCG
from jaxopt_lite.compat._types import KKTSolution, OptStep

__all__ = [
    "BFGS",
    "LBFGS",
    "LBFGSB",
    "OSQP",
    "AndersonAcceleration",
    "Bisection",
    "BlockCoordinateDescent",
    "BoxCDQP",
    "BoxOSQP",
    "Broyden",
    "EqualityConstrainedQP",
    "FixedPointIteration",
    "GaussNewton",
    "GradientDescent",
    "KKTSolution",
    "LevenbergMarquardt",
    "MirrorDescent",
    "NonlinearCG",
    "OptStep",
    "OptaxSolver",
    "ProjectedGradient",
    "ProximalGradient",
    "ScipyBoundedMinimize",
    "ScipyMinimize",
    "base",
    "implicit_diff",
    "install",
    "linear_solve",
    "loop",
    "loss",
    "objective",
    "projection",
    "prox",
    "tree_util",
]

# What JAXopt has and this layer lacks, and where to turn.
_INSTEAD = {
    "AndersonWrapper": "AndersonAcceleration on the solver's step",
    "ArmijoSGD": "jl.minimize_stochastic",
    "PolyakSGD": "jl.minimize_stochastic with optax.polyak_sgd",
    "CvxpyQP": "OSQP or jl.solve_qp",
    "IterativeRefinement": "jl.solve_linear",
    "ScipyLeastSquares": "jl.least_squares",
    "ScipyBoundedLeastSquares": "jl.least_squares with bounds",
    "ScipyRootFinding": "jl.root",
    "BacktrackingLineSearch": "jl.line_search.armijo in a method",
    "HagerZhangLineSearch": "jl.line_search.wolfe in a method",
    "ZoomLineSearch": "jl.line_search.strong_wolfe in a method",
}


def install() -> None:
    """Make `import jaxopt` give this layer. Call it before importing a package that uses JAXopt."""
    layer = sys.modules[__name__]
    if sys.modules.get("jaxopt", layer) is not layer:
        raise RuntimeError("JAXopt is already imported; call install() before anything imports it.")
    modules = {name: globals()[name] for name in __all__ if f"{__name__}.{name}" in sys.modules}
    # Packages also reach into JAXopt's private folder for these modules.
    globals()["_src"] = layer
    for alias in ("jaxopt", "jaxopt._src"):
        sys.modules[alias] = layer
        sys.modules.update({f"{alias}.{name}": module for name, module in modules.items()})


def __getattr__(name: str) -> NoReturn:
    hint = f" Use {_INSTEAD[name]}." if name in _INSTEAD else ""
    raise AttributeError(f"{__name__} has no {name!r}.{hint}")
