"""The outer-inner skeleton: minimise f(x) + ψ(c(x)) within the bounds, change ψ, and repeat.

Each such minimisation is a stage. The multipliers at x are ψ′(c(x)), so the gradient of a stage's
function is that of the Lagrangian. There is no nested loop: one call to `step` is one trial of the
inner method, and problems in a batch may be in different stages.
"""

import functools
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, Status, control, first_status, require_positive
from jaxopt_lite.engine import Method
from jaxopt_lite.engine.catalogue import find, require_method_fits
from jaxopt_lite.linalg import max_norm
from jaxopt_lite.methods.constrained.sequential import estimates, infeasibility
from jaxopt_lite.methods.constrained.sequential.stage import InnerState, Outcome, Stage, Subproblem
from jaxopt_lite.methods.constrained.sequential.units import Units, equilibrate, kkt_error
from jaxopt_lite.methods.minimization.smooth.lbfgs import LBFGS
from jaxopt_lite.problems.constrained.form import Constrained, Guess
from jaxopt_lite.problems.constrained.kkt import Point
from jaxopt_lite.problems.minimization.form import Minimization

# A stage makes progress if it brings the KKT error below this fraction of the lowest so far.
_PROGRESS = 0.9

Psi = TypeVar("Psi")  # the parameters of ψ


class SequentialState(NamedTuple, Generic[Psi]):
    point: Point
    inner: InnerState
    psi: Psi
    units: Units
    stage: Stage
    lowest_error: Array  # at the end of any stage
    retries: Array  # stages that may yet meet rounding errors without progress
    certificates: Array  # of infeasibility
    searching: Array
    evaluations: Array

    @property
    def status(self) -> Array:
        return first_status(
            (self.certificates >= infeasibility.CERTIFICATES_NEEDED, Status.INFEASIBLE),
            (self.retries <= 0, Status.STALLED),
        )


# `Generic` comes first since `Struct` does not pass on `__init_subclass__`.
class Sequential(Generic[Psi], Method):
    """A subclass defines ψ, says when a stage is solved, and gives the next ψ."""

    solves = ("constrained",)
    # Optimality may rise for a whole stage, so stalls are found stage by stage instead.
    patience = 3000
    # A weak ψ may leave a stage with no minimum. It shows as a violation that grows this much.
    divergence_factor: ClassVar[float] = 1e2
    # The solve has stalled after this many stages that meet rounding errors without progress.
    max_stalls: ClassVar[int] = 6

    inner: Method | str | None = None
    max_inner_steps: int | Array = 1000

    def __post_init__(self) -> None:
        if not isinstance(self.inner, Method | str | None):
            raise TypeError(
                f"inner is {self.inner!r}; it must be a method or its name, such as "
                "jl.lbfgs() or 'lbfgs'."
            )
        require_positive(max_inner_steps=self.max_inner_steps)

    def first_psi(self, problem: Constrained, point: Point, units: Units) -> Psi:
        raise NotImplementedError

    def merit(self, problem: Constrained, psi: Psi, value: Array, c: Array) -> Array:
        """f + ψ(c)."""
        raise NotImplementedError

    def multipliers(self, problem: Constrained, psi: Psi, c: Array) -> Array:
        """ψ′(c)."""
        raise NotImplementedError

    def is_solved(self, problem: Constrained, psi: Psi, outcome: Outcome) -> Array:
        raise NotImplementedError

    def next_psi(self, problem: Constrained, psi: Psi, outcome: Outcome) -> Psi:
        raise NotImplementedError

    def increase_penalty(self, psi: Psi) -> Psi:
        """The ψ with which to repeat a stage that diverged."""
        return psi

    @property
    def extrapolation(self) -> Scalar | None:
        """The fraction of its last move by which the minimiser is expected to move on."""
        return None

    def specialise(self, problem: Constrained) -> Method:
        plain = Minimization(problem.layout, problem.function, problem.has_aux, problem.bounds)
        if isinstance(self.inner, Method):
            require_method_fits(self.inner, plain)
            return self
        # A few large penalties slow L-BFGS down far more than they do conjugate gradients.
        default = "bfgs" if plain.default_method == "bfgs" else "newton_cg"
        inner = find(self.inner or default, plain)()
        require_method_fits(inner, plain)
        return self.replace(inner=inner)

    def start(self, problem: Constrained, guess: Guess) -> SequentialState[Psi]:
        point, fitted, units = estimates.first_point(problem, guess)
        psi = self.first_psi(problem, point, units)
        scale = self._scale(problem, psi, point, units)
        subproblem = self._subproblem(problem, psi, point.x, scale)
        inner = subproblem.start(point.x)
        stage = Stage.open(problem, subproblem, inner, point.x, self._limit(problem, point, units))
        error, zero = jnp.full_like(point.value, jnp.inf), jnp.int32(0)
        stalls, no, calls = jnp.int32(self.max_stalls), jnp.bool(False), jnp.int32(2)
        return SequentialState(fitted, inner, psi, units, stage, error, stalls, zero, no, calls)

    def step(self, problem: Constrained, state: SequentialState[Psi]) -> SequentialState[Psi]:
        psi, units = state.psi, state.units
        subproblem = self._subproblem(problem, psi, state.point.x, state.stage.scale)
        inner = subproblem.method.step(subproblem.form, state.inner)
        residual = subproblem.residual(problem, inner)
        stage = state.stage.after_trial(inner.point.value, residual, problem.eps)
        stalled = stage.trials - stage.last_low > subproblem.method.patience + stage.trials // 2
        stalled |= getattr(inner, "status", int(Status.RUNNING)) != int(Status.RUNNING)
        moved = stalled | jnp.logical_not(getattr(inner, "searching", False))

        x = subproblem.position(inner)
        multipliers = functools.partial(self.multipliers, problem, psi)
        point = control.when(moved, lambda _: problem.evaluate(x, multipliers), state.point)
        # Far out, rounding alone violates the constraints.
        max_violation = jnp.maximum(stage.max_violation, 100 * problem.eps * max_norm(point.x))
        diverged = _scaled_violation(problem, point, units) > max_violation
        diverged |= ~jnp.isfinite(point.value + jnp.sum(point.lagrangian_gradient))
        diverged = moved & diverged
        point = control.select(diverged, state.point, point)

        outcome = Outcome(
            point, units, residual, stage.first_residual, state.stage.lowest_residual, stalled
        )
        exhausted = stage.trials >= self.max_inner_steps
        ended = diverged | stalled | moved & (exhausted | self.is_solved(problem, psi, outcome))
        calls = getattr(inner, "evaluations", 1) - getattr(state.inner, "evaluations", 0) + moved
        state = state._replace(
            point=point,
            inner=inner,
            stage=stage,
            searching=~moved,
            evaluations=state.evaluations + calls,
        )
        return control.when(ended, lambda s: self._next_stage(problem, s, outcome, diverged), state)

    def _next_stage(
        self, problem: Constrained, state: SequentialState[Psi], outcome: Outcome, diverged: Array
    ) -> SequentialState[Psi]:
        point, units, stage = state.point, state.units, state.stage
        psi = self.next_psi(problem, state.psi, outcome)
        psi = control.select(diverged, self.increase_penalty(state.psi), psi)
        certified = ~diverged & infeasibility.certifies(problem, point, units.slopes)
        violation, calls = _scaled_violation(problem, point, units), jnp.int32(2)
        if self.extrapolation is None:
            fitted = estimates.fit_multipliers(problem, point, units)
        else:
            # These stages grow ill-conditioned, until rounding stops them just short.
            short = outcome.stalled & ~diverged & (violation <= problem.default_tol**0.5)
            merit = functools.partial(self.merit, problem, state.psi)
            fitted, trials = estimates.polish(problem, point, units, merit, short)
            calls += trials

        x = jnp.where(diverged, stage.origin, fitted.x)
        scale = jnp.where(diverged, stage.scale, self._scale(problem, psi, point, units))
        subproblem = self._subproblem(problem, psi, x, scale)
        candidate = problem.perturbed(x, infeasibility.PERTURBATION)
        limit = jnp.where(certified, jnp.inf, -jnp.inf)
        refuted = infeasibility.refutes(problem, point, candidate, units.slopes)
        if self.extrapolation is not None:
            extrapolated = problem.box.clip(x + self.extrapolation * (x - stage.origin))
            here = self.merit(problem, psi, point.value, point.constraints)
            candidate, limit = control.select(certified, (candidate, limit), (extrapolated, here))
        inner = subproblem.start(jnp.where(subproblem.value(candidate) < limit, candidate, x))
        resumed = subproblem.method.resume(subproblem.form, inner, state.inner)
        reusable = ~(diverged | outcome.stalled) & jnp.all(scale == stage.scale)
        inner = control.select(reusable, resumed, inner)
        allowed = jnp.where(diverged, stage.max_violation, self._limit(problem, point, units))

        error = kkt_error(problem, fitted, units)
        improved = error < _PROGRESS * state.lowest_error
        at_rounding = outcome.stalled | (violation <= 10 * problem.eps)
        repeats = diverged & (self.increase_penalty(psi) is psi)  # The next stage is the same.
        return state._replace(
            point=fitted,
            inner=inner,
            psi=psi,
            stage=Stage.open(problem, subproblem, inner, x, allowed),
            lowest_error=jnp.where(improved, error, state.lowest_error),
            retries=jnp.where(improved, self.max_stalls, state.retries - (at_rounding | repeats)),
            certificates=state.certificates + (certified & ~refuted),
            evaluations=state.evaluations + calls,
        )

    def _subproblem(self, problem: Constrained, psi: Psi, x: Array, scale: Array) -> Subproblem:
        merit = functools.partial(self.merit, problem, psi)
        return Subproblem.of(problem, merit, self.inner, x, scale)

    def _scale(self, problem: Constrained, psi: Psi, point: Point, units: Units) -> Array:
        """L-BFGS alone needs it: its few pairs cannot learn many directions of high curvature."""
        if not isinstance(self.inner, LBFGS):
            return jnp.ones_like(point.value)
        multipliers, c = functools.partial(self.multipliers, problem, psi), point.constraints
        curvatures = jax.jvp(multipliers, (c,), (jnp.ones_like(c),))[1]
        return equilibrate(problem, point.x, curvatures, units)

    def _limit(self, problem: Constrained, point: Point, units: Units) -> Array:
        """The `max_violation` of a stage that starts at `point`."""
        return self.divergence_factor * jnp.maximum(_scaled_violation(problem, point, units), 1)


def _scaled_violation(problem: Constrained, point: Point, units: Units) -> Array:
    return max_norm(problem.violation(point.constraints) / units.constraints)
