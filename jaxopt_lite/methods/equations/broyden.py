"""Broyden's method."""

from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, control, first_status, static
from jaxopt_lite.core.checks import require_choice, require_count, require_positive
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import Kind, divide, dot, matvec, max_norm, vecmat
from jaxopt_lite.linalg.equilibration import Scales
from jaxopt_lite.methods.equations import trials
from jaxopt_lite.methods.equations.trials import safe_norm
from jaxopt_lite.problems.equations.form import Point, System

# Up to this many unknowns, a Jacobian costs about as much as the steps that it saves.
_EXACT_START = 50


class Inverse(NamedTuple):
    """H = H₀ + Σ uᵢvᵢᵀ, an estimate of J⁻¹."""

    first: Array  # H₀: a matrix, or a number for that multiple of the identity
    u: Array
    v: Array
    used: Array  # how many rows of u and v

    def times(self, y: Array) -> Array:
        base = matvec(self.first, y) if self.first.ndim else self.first * y
        return base + vecmat(matvec(self.v, y), self.u)

    def updated(self, s: Array, y: Array, eps: float) -> tuple["Inverse", Array]:
        """H + (s − Hy)sᵀH / sᵀHy and true; or H and false, if that J would be singular."""
        unit, predicted = divide(s, safe_norm(s)), self.times(y)
        overlap = dot(unit, predicted)
        usable = jnp.abs(overlap) > eps**0.5 * safe_norm(predicted)
        slot = (usable & (jnp.arange(len(self.u)) == self.used))[:, None]
        u = jnp.where(slot, divide(s - predicted, overlap)[None, :], self.u)
        transposed = Inverse(self.first.T, self.v, self.u, self.used)
        v = jnp.where(slot, transposed.times(unit)[None, :], self.v)
        return Inverse(self.first, u, v, self.used + usable), usable


class BroydenState(NamedTuple):
    point: Point
    inverse: Inverse
    stale: Array  # the inverse must start afresh
    step_size: Array
    steps: Array
    searching: Array
    status: Array


class Broyden(Method):
    """Broyden's ("good") method: x ← x − t·HF, then H ← H + (s − Hy)sᵀH / sᵀHy.

    Here s is the step and y the change in F. A step costs one evaluation, and convergence is
    superlinear. t halves until ‖F‖ rises by less than a share that shrinks from step to step.

    Attributes:
        memory: The updates kept before H starts afresh.
        initial: How H starts: as the inverse of the `"jacobian"`, or as a multiple of the
            `"identity"`, which needs no derivative and no matrix. By default the first for up to
            50 unknowns.
        step_size: A fixed t, with no search.

    Examples:
        >>> print(jl.root(lambda x: x**3 - 8, 1.0, method=jl.broyden()).x.round(3))
        2.0

    References:
        Broyden, "A class of methods for solving nonlinear simultaneous equations", 1965.
        Li and Fukushima, "A derivative-free line search and global convergence of Broyden-like
        method for nonlinear equations", 2000.
    """

    name = "broyden"
    when_too_large = "initial='identity'"
    solves = trials.SMOOTH_KINDS
    max_steps = 2000
    patience = 100

    memory: int = static(default=30)
    initial: Literal["jacobian", "identity"] | None = static(default=None)
    step_size: Scalar | None = None

    def __post_init__(self) -> None:
        require_count(self.memory, "memory")
        require_choice(self.initial, "initial", ("jacobian", "identity", None))
        require_positive(step_size=self.step_size)

    def specialise(self, problem: System) -> Self:
        default = "jacobian" if problem.size <= _EXACT_START else "identity"
        return self.replace(initial=self.initial or default)

    def largest_matrix(self, problem: System) -> tuple[int, int]:
        return (problem.size,) * 2 if self.initial == "jacobian" else (0, 0)

    def start(self, problem: System, guess: Array) -> BroydenState:
        n = problem.size
        first = jnp.zeros((n, n) if self.initial == "jacobian" else (), problem.dtype)
        rows = jnp.zeros((self.memory, n), problem.dtype)
        return BroydenState(
            point=problem.evaluate(guess),
            inverse=Inverse(first, rows, rows, jnp.int32(0)),
            stale=jnp.bool(True),
            step_size=jnp.ones((), problem.dtype),
            steps=jnp.int32(0),
            searching=jnp.bool(False),
            status=first_status(),
        )

    def _restart(self, problem: System, point: Point, old: Inverse) -> Inverse:
        x, size = point.x, jnp.maximum(max_norm(point.x), 1)
        fallback = divide(size, safe_norm(point.residual))
        if self.initial == "jacobian":
            jacobian, identity = problem.jacobian(x), jnp.eye(x.size, dtype=x.dtype)
            scales = Scales(divide(1, jacobian.row_norms(jnp.ones_like(x)), 1), jnp.ones_like(x))
            first = jax.vmap(jacobian.factorise(Kind.GENERAL, scales).solve, out_axes=1)(identity)
            first = jnp.where(jnp.all(jnp.isfinite(first)), first, fallback * identity)
        else:
            # A short difference along F gives the size and the sign.
            s = -(problem.eps ** (1 / 3)) * fallback * point.residual
            y = problem.residual(x + s) - point.residual
            first = jnp.where(dot(s, y) < 0, -1, 1) * divide(safe_norm(s), safe_norm(y), fallback)
            first = jnp.where(jnp.isfinite(first), first, fallback)
        return Inverse(first, *map(jnp.zeros_like, old[1:]))

    def step(self, problem: System, state: BroydenState) -> BroydenState:
        point = state.point
        inverse = control.when(
            state.stale, lambda old: self._restart(problem, point, old), state.inverse
        )
        t = state.step_size if self.step_size is None else self.step_size
        s = -t * inverse.times(point.residual)
        new = problem.evaluate(point.x + s)
        allowed = 1 - trials.LEAST_GAIN * t + 1 / (state.steps.astype(s.dtype) + 2) ** 2
        accepted = safe_norm(new.residual) <= allowed * safe_norm(point.residual)
        accepted |= self.step_size is not None

        y = jnp.where(accepted, new.residual - point.residual, 0)
        updated, usable = inverse.updated(s, y, problem.eps)
        # A true Jacobian gives descent, so it is a better answer to a rejection than a search.
        refresh = ~accepted & (inverse.used > 0) & (self.initial == "jacobian")
        stale = refresh | (accepted & (~usable | (inverse.used == self.memory)))
        return BroydenState(
            control.select(accepted, new, point),
            updated,
            stale,
            jnp.where(accepted | stale, 1, state.step_size / 2),
            state.steps + accepted,
            ~accepted,
            trials.stalled_if_negligible(problem, point.x, s),
        )


broyden = Broyden
