"""The solvers for quadratic programs with only equalities or only bounds."""

from collections.abc import Callable
from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

import jaxopt_lite as jl
from jaxopt_lite.compat._minimizer import box_residual
from jaxopt_lite.compat._objective import Extras, Objective
from jaxopt_lite.compat._protocol import IterativeSolver, Solver, Task, floats, options
from jaxopt_lite.compat._quadratic import linear_map
from jaxopt_lite.compat._rules import Restated, move_norm
from jaxopt_lite.compat._types import Arg, Args, Function, KKTSolution, OptStep
from jaxopt_lite.compat.tree_util import tree_add, tree_negative, tree_sub, tree_zeros_like
from jaxopt_lite.core import PyTree, Scalar


@options
class Quadratic(Solver):
    """The base of solvers that take `params_obj` and linear constraints."""

    matvec_Q: Function | None = None
    matvec_A: Function | None = None
    fun: Callable[..., Array] | None = None

    def __post_init__(self) -> None:
        if self.fun is not None and self.matvec_Q is not None:
            raise ValueError("fun and matvec_Q both define the objective; give only one.")

    def _objective(self, params_obj: Arg, x: PyTree) -> tuple[Partial, PyTree]:
        """x ↦ Qx and c. Only `fun` needs an `x`, for its shapes."""
        if (fun := self.fun) is None:
            if not isinstance(params_obj, tuple | list) or len(params_obj) != 2:
                raise ValueError(f"params_obj is {params_obj!r}; it must be the pair (Q, c).")
            return linear_map(self.matvec_Q, params_obj[0]), floats(params_obj[1])
        if x is None:
            raise ValueError(
                "With fun, the shape of x is unknown; give a start, as in init_params."
            )

        def product(parameters: PyTree, v: PyTree) -> PyTree:
            return jax.jvp(lambda x: jax.grad(fun)(x, parameters), (tree_zeros_like(v),), (v,))[1]

        return Partial(product, params_obj), jax.grad(fun)(tree_zeros_like(x), params_obj)

    def _stationarity(
        self, params_obj: Arg, x: PyTree, *constraints: tuple[Partial, PyTree]
    ) -> PyTree:
        """Qx + c, plus Aᵀy for each linear map A and its multiplier y."""
        Q, c = self._objective(params_obj, x)
        total = tree_add(Q(x), c)
        for A, y in constraints:
            image, pullback = jax.vjp(A, x)
            y = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), y, image)
            total = tree_add(total, pullback(y)[0])
        return total


@options
class EqualityConstrainedQP(Quadratic):
    """Minimise ½xᵀQx + cᵀx subject to Ax = b, by `jl.solve_linear` on the KKT system.

    Call it as `run(params_obj=(Q, c), params_eq=(A, b))`. The matrices may be pytrees of blocks, or
    the parameters of `matvec_Q` and `matvec_A`; `fun(x, params_obj)` may state the objective.
    """

    _: KW_ONLY
    maxiter: int = 1000
    tol: Scalar = 1e-5
    # These choose and tune JAXopt's linear solver.
    solve: Function | None = None
    refine_regularization: float = 0.0
    refine_maxiter: int = 10

    def run(
        self, init_params: KKTSolution | None = None, params_obj: Arg = None, params_eq: Arg = None
    ) -> OptStep[None]:
        """The solution, with `None` for a state."""
        start = None if init_params is None else floats(init_params)
        Q, c = self._objective(params_obj, start and start.primal)
        A, b = linear_map(self.matvec_A, params_eq[0]), floats(params_eq[1])

        def kkt(unknowns: tuple[PyTree, PyTree], Q: Partial, A: Partial) -> tuple[PyTree, PyTree]:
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
        return OptStep(self._with_custom_solve(params, (params_obj, params_eq), {}), None)

    def optimality_fun(
        self, params: KKTSolution, /, params_obj: Arg, params_eq: Arg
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

    def _task(self, params: Array, /, params_obj: Arg, params_ineq: Arg) -> Task:
        smooth = jl.Problem(_quadratic, tuple(params_obj), bounds=tuple(params_ineq), has_aux=True)
        problem = Restated(Objective(smooth), Partial(move_norm, 1))
        return Task(problem, jl.coordinate_descent(), params)

    def _stand_in(self, params: Array) -> tuple[IterativeSolver, Args]:
        return self, ((jnp.diag(params), params), (None, None))

    def optimality_fun(self, params: Array, /, params_obj: Arg, params_ineq: Arg) -> Array:
        """The move of a projected gradient step of size one."""
        return box_residual(params, _quadratic(params, *params_obj)[1].gradient, params_ineq)


def _quadratic(x: Array, Q: Array, c: Array) -> tuple[Array, Extras]:
    gradient = Q @ x + c
    return x @ (gradient + c) / 2, Extras(None, gradient)
