"""Fast, batched and differentiable numerical optimisation for JAX."""

# ruff: noqa: F401, F403
from jaxopt_lite import cones, prox, sets
from jaxopt_lite.api.equations import *
from jaxopt_lite.api.implicit import implicit
from jaxopt_lite.api.kkt import *
from jaxopt_lite.api.least_squares import *
from jaxopt_lite.api.minimize import minimize
from jaxopt_lite.api.programs import *
from jaxopt_lite.api.scalar import *
from jaxopt_lite.api.shard import shard
from jaxopt_lite.api.solve import solve
from jaxopt_lite.api.split import *
from jaxopt_lite.api.stochastic import *
from jaxopt_lite.core.status import Status
from jaxopt_lite.engine.method import Method
from jaxopt_lite.engine.progress import SolveError
from jaxopt_lite.engine.solution import Multipliers, Solution, Trace
from jaxopt_lite.methods import line_search
from jaxopt_lite.methods.composite import *
from jaxopt_lite.methods.conic import *
from jaxopt_lite.methods.equations import *
from jaxopt_lite.methods.first_order_conic import *
from jaxopt_lite.methods.least_squares import *
from jaxopt_lite.methods.multipliers import *
from jaxopt_lite.methods.nonlinear import *
from jaxopt_lite.methods.scalar import *
from jaxopt_lite.methods.shared_names import *
from jaxopt_lite.methods.smooth import *
from jaxopt_lite.methods.splitting import *
from jaxopt_lite.methods.stochastic import *
from jaxopt_lite.methods.vertex import *
from jaxopt_lite.problems.problem import Problem
