"""`jl.Problem`, which becomes a problem of `minimization` or of `constrained`."""

from collections.abc import Callable

from jax import Array

from jaxopt_lite.core import Layout, PyTree, UserValue, static
from jaxopt_lite.engine import Form, Solution, Statement
from jaxopt_lite.problems.bounds import flat_bounds
from jaxopt_lite.problems.constrained.form import Constrained, trace_constraint
from jaxopt_lite.problems.functions import call_of, explaining_calls, trace_objective
from jaxopt_lite.problems.minimization.foreign import as_set, as_term
from jaxopt_lite.problems.minimization.form import Minimization
from jaxopt_lite.tracing import Mixed


class Problem(Statement):
    """A problem for `solve`, or for a method's `init` and `update`. It is a pytree.

    It takes the problem keywords of `minimize`.

    Examples:
        >>> problem = jl.Problem(lambda x, a: jnp.sum((x - a) ** 2), args=(3.0,))
        >>> method = jl.lbfgs()
        >>> state = method.init(problem, jnp.zeros(2))
        >>> while state.status == jl.Status.RUNNING:
        ...     state = method.update(problem, state)
        >>> print(state.x.round(3))
        [3. 3.]
    """

    _objective: Mixed
    _eq: Mixed | None
    _ineq: Mixed | None
    _nonsmooth: Mixed
    bounds: UserValue
    has_aux: bool = static()

    def __init__(
        self,
        fun: Callable[..., PyTree],
        args: UserValue = (),
        *,
        bounds: UserValue = None,
        domain: UserValue = None,
        prox: UserValue = None,
        eq: Callable[..., PyTree] | None = None,
        ineq: Callable[..., PyTree] | None = None,
        has_aux: bool = False,
    ) -> None:
        self.__dict__.update(
            _objective=call_of(fun, args),
            _eq=None if eq is None else call_of(eq, args, "eq"),
            _ineq=None if ineq is None else call_of(ineq, args, "ineq"),
            _nonsmooth=Mixed.of((domain, prox)),
            bounds=bounds,
            has_aux=has_aux,
        )

    @property
    def fun(self) -> Callable[..., PyTree]:
        return self._objective.tree[0]

    @property
    def args(self) -> tuple[UserValue, ...]:
        return self._objective.tree[1]

    def value(self, x: PyTree) -> Array:
        """`fun(x, *args)`, without `aux`."""
        result = self.fun(x, *self.args)
        return result[0] if self.has_aux else result

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[Form, PyTree]:
        function = trace_objective(self._objective, x0, self.has_aux)
        layout = Layout.of(x0)
        bounds = flat_bounds(self.bounds, x0, layout)
        domain, term = self._nonsmooth.tree
        domain, term = as_set(domain, x0), as_term(term, x0, layout)
        if domain is not None and (bounds is not None or term is not None):
            raise ValueError(
                "domain cannot be combined with bounds or prox, because the pair has no "
                "closed-form projection. Use one set for both, or state one with ineq=."
            )
        if term is not None and bounds is not None and not term.separable:
            raise ValueError(
                f"prox={type(term).__name__} cannot be combined with bounds: it couples the "
                "coordinates, so clipping its result is wrong. Use solve_split for the pair."
            )
        if self._eq is not None or self._ineq is not None:
            if domain is not None or term is not None:
                raise ValueError(
                    "eq and ineq cannot be combined with domain or prox. State the set with "
                    "bounds, eq and ineq, and a nonsmooth term with extra variables."
                )
            with explaining_calls("each of eq and ineq"):
                eq = trace_constraint(self._eq, x0, "eq")
                ineq = trace_constraint(self._ineq, x0, "ineq")
            constrained = Constrained(layout, function, self.has_aux, bounds, eq, ineq)
            return constrained, constrained.guess(x0, warm_start)
        form = Minimization(layout, function, self.has_aux, bounds, domain, term)
        return form, layout.flatten(x0)

    def __repr__(self) -> str:
        return f"Problem({getattr(self.fun, '__name__', self.fun)})"
