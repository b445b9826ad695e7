"""What a solve is: one driver and one differentiation rule for every method and problem."""

from jaxopt_lite.engine.algorithm import Algorithm, MethodState
from jaxopt_lite.engine.driver import Options
from jaxopt_lite.engine.form import Form, Iterate, Measure, Outputs, Statement
from jaxopt_lite.engine.method import Method
from jaxopt_lite.engine.solution import Multipliers, Solution, Trace
from jaxopt_lite.engine.state import State
