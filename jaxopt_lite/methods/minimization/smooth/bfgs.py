"""The BFGS method, with a dense matrix."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg import Dense, divide, dot, matvec
from jaxopt_lite.linalg.box_quadratic import Curvature
from jaxopt_lite.methods.line_search.first_step import FirstStepWolfe
from jaxopt_lite.methods.line_search.scan import Scan
from jaxopt_lite.methods.line_search.wolfe import StrongWolfe
from jaxopt_lite.methods.minimization.smooth.descent import DescentState, Move, default_scale
from jaxopt_lite.methods.minimization.smooth.dfp import dfp_correction
from jaxopt_lite.methods.minimization.smooth.metric import box_factor, restart_diagonal
from jaxopt_lite.methods.minimization.smooth.quasi_newton import LowRank, QNMemory, QuasiNewton
from jaxopt_lite.problems.minimization.form import Minimization, Point


class BFGS(QuasiNewton):
    """The quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno.

    The direction is −H∇f, and H ← (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ with ρ = 1/sᵀy. It stores n²
    numbers, and is the default for small problems. With bounds it keeps H⁻¹ instead, and heads
    for a low point of the quadratic model within them.

    Attributes:
        line_search: How to choose the step size.
        cautious: If given, an ε such as 1e-6: skip updates with sᵀy < ε‖∇f‖‖s‖². This makes the
            method converge on nonconvex functions, even with `armijo`.
        interpolate: Scale y to the curvature at the end of the step, as the values show it.
        self_scaling: Start from a diagonal H that suits the magnitudes in x, and enlarge H
            whenever a step shows it too small. With this and `interpolate` off, the method
            is that of the textbooks.

    Examples:
        >>> solution = jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=jl.bfgs())
        >>> print(solution.x.round(3))
        1.0

    References:
        Nocedal and Wright, *Numerical Optimization*, 2006, section 6.1. Li and Fukushima, "On
        the global convergence of the BFGS method for nonconvex unconstrained optimization
        problems", 2001. Al-Baali, "Global and superlinear convergence of a restricted class of
        self-scaling methods with inexact line searches", 1998.
    """

    name = "bfgs"
    solves = ("bound-constrained", "smooth")

    def specialise(self, problem: Minimization) -> "BFGS":
        if problem.bounds is None:
            return self
        bounded = BoundedBFGS(**vars(self))
        if self.self_scaling and isinstance(self.line_search, StrongWolfe):
            return bounded.replace(line_search=Scan(FirstStepWolfe(self.line_search)))
        return bounded

    def correction(self, s: Array, y: Array, Hy: Array) -> LowRank:
        rho = divide(1, dot(s, y))
        w = rho * ((1 + rho * dot(y, Hy)) / 2 * s - Hy)
        return (s, w), (w, s)


class BoundedBFGS(BFGS):
    """Fixing some variables takes a block of B, which no block of H gives."""

    def first_memory(self, problem: Minimization, point: Point) -> QNMemory:
        first, point = point, problem.on_face(point)
        diagonal = self.first_diagonal(point)
        diagonal *= box_factor(problem, point, diagonal * point.gradient)
        fresh, scale = jnp.bool(True), default_scale(point)
        matrix = jnp.diag(1 / diagonal)
        return QNMemory(matrix, None, fresh, scale, None, first, jnp.int32(0))  # type: ignore[arg-type]

    def resume(
        self, problem: Minimization, fresh: DescentState, previous: DescentState
    ) -> DescentState:
        memory = control.select(previous.memory.fresh, fresh.memory, previous.memory)
        search = control.select(previous.memory.fresh, fresh.search, previous.search)
        return fresh._replace(memory=memory, search=search)

    def step(self, problem: Minimization, state: DescentState) -> DescentState:
        if not isinstance(self.line_search, Scan):
            return super().step(problem, state)
        (x, _, gradient), share = state.point, state.search.grid.share
        on_path = problem.confine(x - share * gradient / Dense(state.memory.matrix).diagonal())
        sample = state._replace(direction=on_path - x, step_size=jnp.ones_like(share))
        new = super().step(problem, control.select(share > 0, sample, state))
        paused = new._replace(direction=state.direction, step_size=state.step_size)
        return control.select(share > 0, paused, new)

    def first_trial(self, point: Point, memory: QNMemory, direction: Array, slope: Array) -> Array:
        return jnp.ones_like(slope)

    def direction(self, problem: Minimization, point: Point, memory: QNMemory) -> Array:
        return problem.model_step(point, Curvature.of(Dense(memory.matrix)))

    def update_memory(self, problem: Minimization, memory: QNMemory, move: Move) -> QNMemory:
        s, y, curvature, scale, _, usable = self.pair(move)
        Bs = matvec(memory.matrix, s)
        fitted = jnp.where(
            memory.fresh,
            divide(curvature, dot(y, y / jnp.diagonal(memory.matrix))),
            divide(dot(s, Bs), curvature),
        )
        shrink = 1 / self.scaling_factor(fitted, memory.fresh, usable)
        # The BFGS update of B is the DFP update of H with s and y exchanged.
        terms = dfp_correction(y, s, shrink * Bs)
        matrix = shrink * memory.matrix + sum(a[:, None] * b for a, b in terms)
        scale = jnp.where(usable, scale, memory.scale)

        def restart(_: QNMemory) -> QNMemory:
            reset = restart_diagonal(problem.on_face(move.old), memory.first, memory.restarts)
            matrix = jnp.eye(s.size, dtype=s.dtype) / reset
            fresh, restarts = jnp.bool(True), memory.restarts + 1
            return memory._replace(matrix=matrix, fresh=fresh, scale=scale, restarts=restarts)

        updated = memory._replace(matrix=matrix, fresh=memory.fresh & ~usable, scale=scale)
        return control.when(move.failed, restart, updated)


bfgs = BFGS
