"""The BFGS method, with a dense matrix."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg.box_quadratic import Curvature
from jaxopt_lite.linalg.dense.matrix import Dense
from jaxopt_lite.linalg.products import divide, dot, matvec
from jaxopt_lite.methods.line_search.opening import Opening
from jaxopt_lite.methods.line_search.wolfe import StrongWolfe
from jaxopt_lite.methods.minimization.smooth.descent import DescentState, Move, cautious_scale
from jaxopt_lite.methods.minimization.smooth.metric import box_stretch, restart_diagonal
from jaxopt_lite.methods.minimization.smooth.quasi_newton import (
    LowRank,
    QuasiNewton,
    bfgs_correction,
    dfp_correction,
)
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
    when_too_large = "lbfgs"
    solves = ("bound-constrained", "smooth")

    def specialise(self, problem: Minimization) -> "BFGS":
        if problem.bounds is None:
            return self
        bounded = BoundedBFGS(**vars(self))
        if self.self_scaling and isinstance(self.line_search, StrongWolfe):
            return bounded.replace(line_search=Opening(self.line_search))
        return bounded

    def correction(self, s: Array, y: Array, image: Array) -> LowRank:
        return bfgs_correction(s, y, image)


class Hessian(NamedTuple):
    matrix: Array  # B = H⁻¹
    fresh: Array  # no update since the last reset
    scale: Array  # the latest inverse curvature
    first: Point
    restarts: Array


class BoundedBFGS(BFGS):
    """Fixing some variables takes a block of B, which no block of H gives."""

    def first_memory(self, problem: Minimization, point: Point) -> Hessian:
        first, point = point, problem.on_face(point)
        diagonal = self.first_diagonal(point)
        diagonal *= box_stretch(problem, point, diagonal * point.gradient)
        fresh, scale = jnp.bool(True), cautious_scale(point)
        return Hessian(jnp.diag(1 / diagonal), fresh, scale, first, jnp.int32(0))

    def resume(
        self, problem: Minimization, fresh: DescentState, previous: DescentState
    ) -> DescentState:
        memory = control.select(previous.memory.fresh, fresh.memory, previous.memory)
        search = control.select(previous.memory.fresh, fresh.search, previous.search)
        return fresh._replace(memory=memory, search=search)

    def proposal(self, point: Point, memory: Any, direction: Array, slope: Array) -> Array:
        return jnp.ones_like(slope)

    def direction(self, problem: Minimization, point: Point, memory: Any) -> Array:
        return problem.model_step(point, Curvature.of(Dense(memory.matrix)))

    def learn(self, problem: Minimization, memory: Any, move: Move) -> Hessian:
        s, y, curvature, scale, _, usable = self.pair(move)
        image = matvec(memory.matrix, s)
        fitted = jnp.where(
            memory.fresh,
            divide(curvature, dot(y, y / jnp.diagonal(memory.matrix))),
            divide(dot(s, image), curvature),
        )
        shrink = 1 / self.growth(fitted, memory.fresh, usable)
        # The BFGS update of B is the DFP update of H with s and y exchanged.
        terms = dfp_correction(y, s, shrink * image)
        matrix = shrink * memory.matrix + sum(a[:, None] * b for a, b in terms)
        scale = jnp.where(usable, scale, memory.scale)

        def restart(learnt: Hessian) -> Hessian:
            reset = restart_diagonal(problem.on_face(move.old), memory.first, memory.restarts)
            matrix = jnp.eye(s.size, dtype=s.dtype) / reset
            return Hessian(matrix, jnp.bool(True), scale, memory.first, memory.restarts + 1)

        learnt = memory._replace(matrix=matrix, fresh=memory.fresh & ~usable, scale=scale)
        return control.when(move.failed, restart, learnt)


bfgs = BFGS
