"""A minimisation problem in one variable, as the user states it."""

from collections.abc import Callable

from jax import Array

from jaxopt_lite.core import Layout, PyTree, UserValue, static
from jaxopt_lite.engine import Form, Solution, Statement
from jaxopt_lite.problems.bounds import flat_bounds
from jaxopt_lite.problems.brackets import bracket_points
from jaxopt_lite.problems.functions import call_of, trace_objective
from jaxopt_lite.problems.scalar.form import Univariate
from jaxopt_lite.tracing import Mixed


class ScalarProblem(Statement):
    """A problem for `solve`, `init` and `update`. It takes the keywords of `minimize_scalar`."""

    _objective: Mixed
    bracket: UserValue
    bounds: UserValue
    has_aux: bool = static()

    def __init__(
        self,
        fun: Callable[..., PyTree],
        bracket: UserValue,
        args: UserValue = (),
        *,
        bounds: UserValue = None,
        has_aux: bool = False,
    ) -> None:
        self.__dict__.update(
            _objective=call_of(fun, args), bracket=bracket, bounds=bounds, has_aux=has_aux
        )

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[Form, Array]:
        start, points = bracket_points(self.bracket, x0, counts=(2, 3))
        function, layout = trace_objective(self._objective, start, self.has_aux), Layout.of(start)
        bounds = flat_bounds(self.bounds, start, layout)
        form = Univariate(layout, function, self.has_aux, bounds)
        form = form.replace(ends=points[:: len(points) - 1])
        if x0 is None and len(points) == 2:
            return form, points[:1] / 2 + points[1:] / 2
        return form, layout.flatten(start)
