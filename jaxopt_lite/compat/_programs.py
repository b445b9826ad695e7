"""The solvers for quadratic programs."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

import jaxopt_lite as jl
from jaxopt_lite.compat import _rules
from jaxopt_lite.compat._objective import Extras, Objective
from jaxopt_lite.compat._protocol import (
    IterativeSolver,
    KKTSolution,
    OptStep,
    Solver,
    State,
    Task,
    floats,
    options,
)
from jaxopt_lite.compat._quadratic import Rows, flat_program, linear_map, quadratic_parts
from jaxopt_lite.compat._rules import Restated
from jaxopt_lite.compat._smooth import box_residual
from jaxopt_lite.compat.projection import projection_box
from jaxopt_lite.compat.tree_util import tree_add, tree_negative, tree_sub, tree_zeros_like
from jaxopt_lite.core.broadcast import broadcast_like
from jaxopt_lite.core.struct import PyTree, Scalar

# ADMM measures its error once in this many iterations.
_ITERATIONS_PER_STEP = 25


@options
class _Quadratic(Solver):
    matvec_Q: Callable[..., PyTree] | None = None
    matvec_A: Callable[..., PyTree] | None = None
    fun: Callable[..., Array] | None = None

    def __post_init__(self) -> None:
        if self.fun is not None and self.matvec_Q is not None:
            raise ValueError("fun and matvec_Q both define the objective; give only one.")

    def _objective(self, params_obj: Any, x: PyTree) -> tuple[Any, PyTree]:
        return quadratic_parts(self.matvec_Q, self.fun, params_obj, x)

    def _stationarity(self, params_obj: Any, x: PyTree, *constraints: tuple[Any, PyTree]) -> PyTree:
        """Qx + c, plus Aᵀy for each linear map A and its multiplier y."""
        Q, c = self._objective(params_obj, x)
        total = tree_add(Q(x), c)
        for A, y in constraints:
            image, pullback = jax.vjp(A, x)
            y = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), y, image)
            total = tree_add(total, pullback(y)[0])
        return total


@options
class EqualityConstrainedQP(_Quadratic):
    """Minimise ½xᵀQx + cᵀx subject to Ax = b, by `jl.solve_linear` on the KKT system.

    Call it as `run(params_obj=(Q, c), params_eq=(A, b))`. The matrices may be pytrees of blocks, or
    the parameters of `matvec_Q` and `matvec_A`; `fun(x, params_obj)` may state the objective.
    """

    _: KW_ONLY
    maxiter: int = 1000
    tol: Scalar = 1e-5
    # These choose and tune JAXopt's linear solver.
    solve: Any = None
    refine_regularization: float = 0.0
    refine_maxiter: int = 10

    def run(
        self, init_params: KKTSolution | None = None, params_obj: Any = None, params_eq: Any = None
    ) -> OptStep:
        """The solution, with `None` for a state."""
        start = None if init_params is None else floats(init_params)
        Q, c = self._objective(params_obj, start and start.primal)
        A, b = linear_map(self.matvec_A, params_eq[0]), floats(params_eq[1])

        def kkt(unknowns: tuple[PyTree, PyTree], Q: Any, A: Any) -> tuple[PyTree, PyTree]:
            x, y = unknowns
            image, pullback = jax.vjp(A, x)
            return tree_add(Q(x), pullback(y)[0]), image

        # One dtype, which Q and A may widen, serves both halves of the unknowns.
        dtype = jnp.result_type(*jax.tree.leaves((c, b, jax.eval_shape(lambda: (Q(c), A(c))))))
        target = jax.tree.map(lambda leaf: leaf.astype(dtype), (tree_negative(c), b))
        guess = start and (start.primal, tree_zeros_like(b) if start[1] is None else start[1])
        solution = jl.solve_linear(
            kkt, target, guess, (Q, A), symmetric=False, tol=self.tol, max_steps=self.maxiter
        )
        params = KKTSolution(*solution.x)
        return OptStep(self._with_own_solve(params, (params_obj, params_eq), {}), None)

    def optimality_fun(  # type: ignore[override]
        self, params: KKTSolution, /, params_obj: Any, params_eq: Any
    ) -> KKTSolution:
        """The errors in stationarity and in the constraints."""
        x, A = params.primal, linear_map(self.matvec_A, params_eq[0])
        gradient = self._stationarity(params_obj, x, (A, params.dual_eq))
        return KKTSolution(gradient, tree_sub(A(x), params_eq[1]))


@options
class BoxCDQP(IterativeSolver):
    """Minimise ½xᵀQx + cᵀx within l ≤ x ≤ u, by `jl.coordinate_descent`.

    Call it as `run(init_params, params_obj=(Q, c), params_ineq=(l, u))`. It stops when a sweep
    moves x by at most `tol` in the 1-norm.
    """

    maxiter: int = 500
    tol: Scalar = 1e-4

    def _task(self, params: Array, /, params_obj: Any, params_ineq: Any) -> Task:  # type: ignore[override]
        smooth = jl.Problem(_parabola, tuple(params_obj), bounds=tuple(params_ineq), has_aux=True)
        problem = Restated(Objective(smooth), Partial(_rules.sweep_length, 1))
        return Task(problem, jl.coordinate_descent(), params)

    def _stand_in(self, params: Array) -> tuple[Any, ...]:
        return self, (jnp.diag(params), params), (None, None)

    def optimality_fun(self, params: Array, /, params_obj: Any, params_ineq: Any) -> Array:  # type: ignore[override]
        """The move of a projected gradient step of size one."""
        return box_residual(params, _parabola(params, *params_obj)[1].gradient, params_ineq)


def _parabola(x: Array, Q: Array, c: Array) -> tuple[Array, Extras]:
    gradient = Q @ x + c
    return x @ (gradient + c) / 2, Extras(None, gradient)


@options
class _Splitting(_Quadratic, IterativeSolver):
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

    def run(self, init_params: KKTSolution | None = None, *args: Any, **kwargs: Any) -> OptStep:
        """Solve from `init_params`, an earlier `KKTSolution`, or from zero."""
        return super().run(init_params, *args, **kwargs)

    def _admm(self, program: Any, multipliers: Any, start: Any, restore: Any) -> Task:
        stride = _ITERATIONS_PER_STEP
        if isinstance(self.maxiter, int):
            stride = max(min(stride, self.maxiter), 1)
        problem = Restated(program, Partial(_rules.kkt_residual), multipliers)
        # A rejected polish is followed by plain iterations.
        return Task(problem, jl.admm(iterations_per_step=stride), start, 2, restore, stride)

    def _finished(self, state: State) -> State:
        ends = jl.Status.CONVERGED, jl.Status.UNBOUNDED, jl.Status.INFEASIBLE
        codes = self.SOLVED, self.DUAL_INFEASIBLE, self.PRIMAL_INFEASIBLE
        pairs = zip(ends, codes, strict=True)
        status = sum(jnp.int32(code) * (state.status == int(end)) for end, code in pairs)
        return state._replace(status=jnp.asarray(status))


@options
class BoxOSQP(_Splitting):
    """Minimise ½xᵀQx + cᵀx subject to Ax = z and l ≤ z ≤ u, by `jl.admm`.

    Call it as `run(params_obj=(Q, c), params_eq=A, params_ineq=(l, u))`. The solution is
    `KKTSolution((x, z), y, (upper, lower))`. `tol` bounds the largest error in the KKT conditions,
    and `state.status` is `SOLVED`, `UNSOLVED`, `PRIMAL_INFEASIBLE` or `DUAL_INFEASIBLE`.
    """

    def init_params(
        self, init_x: PyTree, params_obj: Any, params_eq: Any, params_ineq: Any
    ) -> KKTSolution:
        """A start at `init_x`, or at zero if that is `None`, with zero multipliers."""
        x = tree_zeros_like(self._objective(params_obj, None)[1]) if init_x is None else init_x
        z = projection_box(linear_map(self.matvec_A, params_eq)(x), params_ineq)
        y = tree_zeros_like(z)
        return KKTSolution((x, z), y, (y, y))

    def _task(  # type: ignore[override]
        self, params: Any, /, params_obj: Any, params_eq: Any = None, params_ineq: Any = None
    ) -> Task:
        Q, c = self._objective(params_obj, params and params.primal[0])
        A = linear_map(self.matvec_A, params_eq)
        z = jax.tree.map(jnp.zeros_like, jax.eval_shape(A, c))
        free = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.inf), c)
        lower = tree_negative(free), broadcast_like(params_ineq[0], z, "l", -jnp.inf)
        upper = free, broadcast_like(params_ineq[1], z, "u", jnp.inf)
        program, trees = flat_program(
            Partial(lambda Q, v: (Q(v[0]), tree_zeros_like(v[1])), Q),
            (c, z),
            Rows(Partial(lambda A, v: tree_sub(A(v[0]), v[1]), A), z),
            bounds=(lower, upper),
        )

        def restore(x: Array, multipliers: jl.Multipliers) -> KKTSolution:
            primal, (y, _, lower, upper, _) = trees.unflatten(x, multipliers)
            return KKTSolution(primal, y, (upper[1], lower[1]))

        if params is None:
            return self._admm(program, None, None, restore)
        upper, lower = ((tree_zeros_like(c), side) for side in params.dual_ineq)
        x, given = trees.flatten(params.primal, jl.Multipliers(params.dual_eq, None, lower, upper))
        return self._admm(program, given, x, restore)

    def optimality_fun(  # type: ignore[override]
        self, params: KKTSolution, /, params_obj: Any, params_eq: Any, params_ineq: Any
    ) -> KKTSolution:
        """The errors in stationarity, in Ax = z and in complementarity."""
        ((x, z), y, (upper, lower)), A = params, linear_map(self.matvec_A, params_eq)
        gradient = self._stationarity(params_obj, x, (A, y)), tree_sub(tree_sub(upper, lower), y)
        low, high = (broadcast_like(side, z, "A bound") for side in params_ineq)
        products = _slackness(z, high, upper), tree_negative(_slackness(z, low, lower))
        return KKTSolution(gradient, tree_sub(A(x), z), products)


@options
class OSQP(_Splitting):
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
    matvec_G: Callable[..., PyTree] | None = None

    def _rows(self, params_eq: Any, params_ineq: Any) -> list[Any]:
        pairs = (self.matvec_A, params_eq), (self.matvec_G, params_ineq)
        return [
            None if given is None else Rows(linear_map(matvec, given[0]), floats(given[1]))
            for matvec, given in pairs
        ]

    def init_params(
        self, init_x: PyTree, params_obj: Any, params_eq: Any = None, params_ineq: Any = None
    ) -> KKTSolution:
        """A start at `init_x`, or at zero if that is `None`, with zero multipliers."""
        x = tree_zeros_like(self._objective(params_obj, None)[1]) if init_x is None else init_x
        rows = self._rows(params_eq, params_ineq)
        return KKTSolution(x, *(part and tree_zeros_like(part.limits) for part in rows))

    def _task(  # type: ignore[override]
        self, params: Any, /, params_obj: Any, params_eq: Any = None, params_ineq: Any = None
    ) -> Task:
        Q, c = self._objective(params_obj, params and params.primal)
        program, trees = flat_program(Q, c, *self._rows(params_eq, params_ineq))

        def restore(x: Array, multipliers: jl.Multipliers) -> KKTSolution:
            primal, found = trees.unflatten(x, multipliers)
            return KKTSolution(primal, found.eq, found.ineq)

        if params is None:
            return self._admm(program, None, None, restore)
        x, given = trees.flatten(params.primal, jl.Multipliers(params.dual_eq, params.dual_ineq))
        return self._admm(program, given, x, restore)

    def optimality_fun(  # type: ignore[override]
        self,
        params: KKTSolution,
        /,
        params_obj: Any,
        params_eq: Any = None,
        params_ineq: Any = None,
    ) -> KKTSolution:
        """The errors in stationarity, in Ax = b and in complementarity."""
        x, (eq, ineq) = params.primal, self._rows(params_eq, params_ineq)
        pairs = zip((eq, ineq), params[1:], strict=True)
        return KKTSolution(
            self._stationarity(params_obj, x, *((rows.map, y) for rows, y in pairs if rows)),
            eq and tree_sub(eq.map(x), eq.limits),
            ineq and _slackness(ineq.map(x), ineq.limits, params.dual_ineq),
        )


def _slackness(values: PyTree, limits: PyTree, multipliers: PyTree) -> PyTree:
    def product(value: Array, limit: Array, multiplier: Array) -> Array:
        # Without a limit, the multiplier itself must vanish.
        return jnp.where(jnp.isinf(limit), 1, value - limit) * multiplier

    return jax.tree.map(product, values, limits, multipliers)
