"""Fast, batched and differentiable numerical optimisation for JAX.

Start with `minimize`, `least_squares`, `root` or `solve_qp`; `solve` describes the keywords that
they share. The public names are those in `__all__`, here and in `cones`, `line_search`, `plot`,
`prox` and `sets`. The other subpackages are private, but for `compat`, the layer for JAXopt.
"""

from jaxopt_lite import cones, plot, prox, sets
from jaxopt_lite.api.convex import solve_conic, solve_lp, solve_qp
from jaxopt_lite.api.equations import fixed_point, root, solve_linear
from jaxopt_lite.api.implicit import implicit
from jaxopt_lite.api.kkt import check_kkt
from jaxopt_lite.api.least_squares import least_squares
from jaxopt_lite.api.minimization import minimize, minimize_scalar
from jaxopt_lite.api.shard import shard
from jaxopt_lite.api.solve import solve
from jaxopt_lite.api.splitting import solve_split
from jaxopt_lite.api.stochastic import minimize_stochastic, robbins_monro
from jaxopt_lite.backend import miscompilation
from jaxopt_lite.core.status import Status
from jaxopt_lite.engine import Method, Multipliers, Solution, Trace
from jaxopt_lite.engine.progress import SolveError
from jaxopt_lite.methods import line_search
from jaxopt_lite.methods.constrained.sequential.barrier import barrier
from jaxopt_lite.methods.constrained.sequential.penalty import penalty
from jaxopt_lite.methods.constrained.sequential.sqp import sqp
from jaxopt_lite.methods.constrained.sequential.uzawa import uzawa
from jaxopt_lite.methods.convex.pivoting.active_set import active_set
from jaxopt_lite.methods.convex.pivoting.dual_active_set import dual_active_set
from jaxopt_lite.methods.convex.pivoting.seidel import seidel
from jaxopt_lite.methods.convex.pivoting.simplex import simplex
from jaxopt_lite.methods.equations.anderson import anderson
from jaxopt_lite.methods.equations.broyden import broyden
from jaxopt_lite.methods.equations.conjugate_gradient import conjugate_gradient
from jaxopt_lite.methods.equations.semismooth_newton import semismooth_newton
from jaxopt_lite.methods.least_squares.gauss_newton import gauss_newton
from jaxopt_lite.methods.least_squares.levenberg_marquardt import levenberg_marquardt
from jaxopt_lite.methods.minimization.composite.accelerated_mirror import accelerated_mirror
from jaxopt_lite.methods.minimization.composite.coordinate_descent import coordinate_descent
from jaxopt_lite.methods.minimization.composite.fista import fista
from jaxopt_lite.methods.minimization.composite.mirror_descent import mirror_descent
from jaxopt_lite.methods.minimization.composite.proximal_gradient import (
    projected_gradient,
    proximal_gradient,
)
from jaxopt_lite.methods.minimization.composite.proximal_point import proximal_point
from jaxopt_lite.methods.minimization.composite.subgradient import subgradient
from jaxopt_lite.methods.minimization.smooth.bfgs import bfgs
from jaxopt_lite.methods.minimization.smooth.dfp import dfp
from jaxopt_lite.methods.minimization.smooth.gradient_descent import gradient_descent
from jaxopt_lite.methods.minimization.smooth.heavy_ball import heavy_ball
from jaxopt_lite.methods.minimization.smooth.lbfgs import lbfgs
from jaxopt_lite.methods.minimization.smooth.nelder_mead import nelder_mead
from jaxopt_lite.methods.minimization.smooth.nesterov import nesterov
from jaxopt_lite.methods.minimization.smooth.nonlinear_cg import nonlinear_cg
from jaxopt_lite.methods.minimization.smooth.sr1 import sr1
from jaxopt_lite.methods.minimization.smooth.trust_region import trust_region
from jaxopt_lite.methods.scalar.bisection import bisection
from jaxopt_lite.methods.scalar.brent import brent
from jaxopt_lite.methods.scalar.golden_section import golden_section
from jaxopt_lite.methods.shared_names import (
    admm,
    augmented_lagrangian,
    interior_point,
    newton,
    newton_cg,
)
from jaxopt_lite.problems.constrained.report import KKTReport
from jaxopt_lite.problems.convex.statement import ConicProgram, LinearProgram, QuadraticProgram
from jaxopt_lite.problems.equations.statement import FixedPointProblem, LinearProblem, RootProblem
from jaxopt_lite.problems.least_squares.statement import LeastSquaresProblem
from jaxopt_lite.problems.problem import Problem
from jaxopt_lite.problems.scalar.statement import ScalarProblem
from jaxopt_lite.problems.splitting.statement import SplitProblem

__version__ = "0.1.0"

miscompilation.avoid()

__all__ = [
    "ConicProgram",
    "FixedPointProblem",
    "KKTReport",
    "LeastSquaresProblem",
    "LinearProblem",
    "LinearProgram",
    "Method",
    "Multipliers",
    "Problem",
    "QuadraticProgram",
    "RootProblem",
    "ScalarProblem",
    "Solution",
    "SolveError",
    "SplitProblem",
    "Status",
    "Trace",
    "accelerated_mirror",
    "active_set",
    "admm",
    "anderson",
    "augmented_lagrangian",
    "barrier",
    "bfgs",
    "bisection",
    "brent",
    "broyden",
    "check_kkt",
    "cones",
    "conjugate_gradient",
    "coordinate_descent",
    "dfp",
    "dual_active_set",
    "fista",
    "fixed_point",
    "gauss_newton",
    "golden_section",
    "gradient_descent",
    "heavy_ball",
    "implicit",
    "interior_point",
    "lbfgs",
    "least_squares",
    "levenberg_marquardt",
    "line_search",
    "minimize",
    "minimize_scalar",
    "minimize_stochastic",
    "mirror_descent",
    "nelder_mead",
    "nesterov",
    "newton",
    "newton_cg",
    "nonlinear_cg",
    "penalty",
    "plot",
    "projected_gradient",
    "prox",
    "proximal_gradient",
    "proximal_point",
    "robbins_monro",
    "root",
    "seidel",
    "semismooth_newton",
    "sets",
    "shard",
    "simplex",
    "solve",
    "solve_conic",
    "solve_linear",
    "solve_lp",
    "solve_qp",
    "solve_split",
    "sqp",
    "sr1",
    "subgradient",
    "trust_region",
    "uzawa",
]


def __dir__() -> list[str]:
    # Importing a private subpackage makes it an attribute; keep those out of tab completion.
    return [*__all__, "__version__"]
