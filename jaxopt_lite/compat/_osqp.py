"""The solvers for any quadratic program, by ADMM."""

from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

import jaxopt_lite as jl
from jaxopt_lite.compat._programs import Quadratic
from jaxopt_lite.compat._protocol import IterativeSolver, Task, floats, options
from jaxopt_lite.compat._quadratic import FlatProgram, Rows, flat_program, linear_map
from jaxopt_lite.compat._rules import Restated, kkt_residual
from jaxopt_lite.compat._types import Arg, Function, KKTSolution, OptStep, State
from jaxopt_lite.compat.projection import projection_box
from jaxopt_lite.compat.tree_util import tree_negative, tree_sub, tree_zeros_like
from jaxopt_lite.core import Layout, PyTree, Scalar, broadcast_like

# ADMM measures its error once in this many iterations.
_ITERATIONS_PER_STEP = 25

_Start = KKTSolution | None
_PrimalDual = tuple[PyTree, jl.Multipliers]


@options
class _ADMM(Quadratic, IterativeSolver):
    UNSOLVED, SOLVED, DUAL_INFEASIBLE, PRIMAL_INFEASIBLE = range(4)

    _: KW_ONLY
    maxiter: int = 4000
    tol: Scalar = 1e-3
    # These tune JAXopt's ADMM. Ours equilibrates the data, and always looks for infeasibility.
    check_primal_dual_infeasability: str | bool = "auto"
    sigma: float = 1e-6
    momentum: float = 1.6
    eq_qp_solve: str = "cg"
    rho_start: float = 0.1
    rho_min: float = 1e-6
    rho_max: float = 1e6
    stepsize_updates_frequency: int = 10
    primal_infeasible_tol: float = 1e-3
    dual_infeasible_tol: float = 1e-3
    termination_check_frequency: int = 5

    def run(self, init_params: _Start = None, *args: Arg, **kwargs: Arg) -> OptStep:
        """Solve from `init_params`, an earlier `KKTSolution`, or from zero."""
        return super().run(init_params, *args, **kwargs)

    def _admm(self, program: FlatProgram, start: _PrimalDual | None, solution_of: Function) -> Task:
        def restore(x: Array, multipliers: jl.Multipliers) -> KKTSolution:
            return solution_of(*program.convert(Layout.unflatten, x, multipliers))

        x, multipliers = (None, None) if start is None else program.convert(Layout.flatten, *start)
        stride = _ITERATIONS_PER_STEP
        if isinstance(self.maxiter, int):
            stride = max(min(stride, self.maxiter), 1)
        problem = Restated(program.statement, Partial(kkt_residual), multipliers)
        # A rejected polish is followed by plain iterations.
        return Task(problem, jl.admm(iterations_per_step=stride), x, 2, restore, stride)

    def _public_state(self, state: State) -> State:
        ends = jl.Status.CONVERGED, jl.Status.UNBOUNDED, jl.Status.INFEASIBLE
        codes = self.SOLVED, self.DUAL_INFEASIBLE, self.PRIMAL_INFEASIBLE
        pairs = zip(ends, codes, strict=True)
        status = sum(jnp.int32(code) * (state.status == int(end)) for end, code in pairs)
        return state._replace(status=jnp.asarray(status))


@options
class BoxOSQP(_ADMM):
    """Minimise ½xᵀQx + cᵀx subject to Ax = z and l ≤ z ≤ u, by `jl.admm`.

    Call it as `run(params_obj=(Q, c), params_eq=A, params_ineq=(l, u))`. The solution is
    `KKTSolution((x, z), y, (upper, lower))`. `tol` bounds the largest error in the KKT conditions,
    and `state.status` is `SOLVED`, `UNSOLVED`, `PRIMAL_INFEASIBLE` or `DUAL_INFEASIBLE`.
    """

    def init_params(
        self, init_x: PyTree, params_obj: Arg, params_eq: Arg, params_ineq: Arg
    ) -> KKTSolution:
        """A start at `init_x`, or at zero if that is `None`, with zero multipliers."""
        x = tree_zeros_like(self._objective(params_obj, None)[1]) if init_x is None else init_x
        z = projection_box(linear_map(self.matvec_A, params_eq)(x), params_ineq)
        y = tree_zeros_like(z)
        return KKTSolution((x, z), y, (y, y))

    def _task(
        self, params: _Start, /, params_obj: Arg, params_eq: Arg = None, params_ineq: Arg = None
    ) -> Task:
        Q, c = self._objective(params_obj, params and params.primal[0])
        A = linear_map(self.matvec_A, params_eq)
        z = jax.tree.map(jnp.zeros_like, jax.eval_shape(A, c))
        free = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.inf), c)
        lower = tree_negative(free), broadcast_like(params_ineq[0], z, "l", -jnp.inf)
        upper = free, broadcast_like(params_ineq[1], z, "u", jnp.inf)
        flat = flat_program(
            Partial(lambda Q, v: (Q(v[0]), tree_zeros_like(v[1])), Q),
            (c, z),
            Rows(Partial(lambda A, v: tree_sub(A(v[0]), v[1]), A), z),
            bounds=(lower, upper),
        )
        start = None
        if params is not None:
            upper, lower = ((tree_zeros_like(c), side) for side in params.dual_ineq)
            start = params.primal, jl.Multipliers(params.dual_eq, None, lower, upper)
        return self._admm(flat, start, lambda x, y: KKTSolution(x, y.eq, (y.upper[1], y.lower[1])))

    def optimality_fun(
        self, params: KKTSolution, /, params_obj: Arg, params_eq: Arg, params_ineq: Arg
    ) -> KKTSolution:
        """The errors in stationarity, in Ax = z and in complementarity."""
        ((x, z), y, (upper, lower)), A = params, linear_map(self.matvec_A, params_eq)
        gradient = self._stationarity(params_obj, x, (A, y)), tree_sub(tree_sub(upper, lower), y)
        low, high = (broadcast_like(side, z, "A bound") for side in params_ineq)
        products = _complementarity(z, high, upper), tree_negative(_complementarity(z, low, lower))
        return KKTSolution(gradient, tree_sub(A(x), z), products)


@options
class OSQP(_ADMM):
    """Minimise ½xᵀQx + cᵀx subject to Ax = b and Gx ≤ h, by `jl.admm`.

    Call it as `run(params_obj=(Q, c), params_eq=(A, b), params_ineq=(G, h))`; either constraint
    may be `None`. `tol` and `state.status` are as in `BoxOSQP`.

    Examples:
        >>> from jaxopt_lite import compat as jaxopt
        >>> objective, equality = (jnp.eye(2), jnp.zeros(2)), (jnp.ones((1, 2)), jnp.ones(1))
        >>> print(jaxopt.OSQP().run(None, objective, equality).params.primal.round(2))
        [0.5 0.5]
    """

    _: KW_ONLY
    matvec_G: Function | None = None

    def _rows(self, params_eq: Arg, params_ineq: Arg) -> list[Rows | None]:
        pairs = (self.matvec_A, params_eq), (self.matvec_G, params_ineq)
        return [
            None if given is None else Rows(linear_map(matvec, given[0]), floats(given[1]))
            for matvec, given in pairs
        ]

    def init_params(
        self, init_x: PyTree, params_obj: Arg, params_eq: Arg = None, params_ineq: Arg = None
    ) -> KKTSolution:
        """A start at `init_x`, or at zero if that is `None`, with zero multipliers."""
        x = tree_zeros_like(self._objective(params_obj, None)[1]) if init_x is None else init_x
        rows = self._rows(params_eq, params_ineq)
        return KKTSolution(x, *(part and tree_zeros_like(part.rhs) for part in rows))

    def _task(
        self, params: _Start, /, params_obj: Arg, params_eq: Arg = None, params_ineq: Arg = None
    ) -> Task:
        Q, c = self._objective(params_obj, params and params.primal)
        flat = flat_program(Q, c, *self._rows(params_eq, params_ineq))
        start = params and (params.primal, jl.Multipliers(params.dual_eq, params.dual_ineq))
        return self._admm(flat, start, lambda x, y: KKTSolution(x, y.eq, y.ineq))

    def optimality_fun(
        self,
        params: KKTSolution,
        /,
        params_obj: Arg,
        params_eq: Arg = None,
        params_ineq: Arg = None,
    ) -> KKTSolution:
        """The errors in stationarity, in Ax = b and in complementarity."""
        x, (eq, ineq) = params.primal, self._rows(params_eq, params_ineq)
        pairs = zip((eq, ineq), params[1:], strict=True)
        return KKTSolution(
            self._stationarity(params_obj, x, *((rows.map, y) for rows, y in pairs if rows)),
            eq and tree_sub(eq.map(x), eq.rhs),
            ineq and _complementarity(ineq.map(x), ineq.rhs, params.dual_ineq),
        )


def _complementarity(values: PyTree, limits: PyTree, multipliers: PyTree) -> PyTree:
    def product(value: Array, limit: Array, multiplier: Array) -> Array:
        # Without a limit, the multiplier itself must vanish.
        return jnp.where(jnp.isinf(limit), 1, value - limit) * multiplier

    return jax.tree.map(product, values, limits, multipliers)
