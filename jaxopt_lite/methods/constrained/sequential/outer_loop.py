"""The outer-inner skeleton: minimise f(x) + ψ(c(x)) within the bounds, change ψ, and repeat.

Each such minimisation is a stage. The multipliers at x are ψ′(c(x)), so the gradient of a stage's
function is that of the Lagrangian. There is no nested loop: one call to `step` is one trial of the
inner method, and problems in a batch may be in different stages.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.checks import require_positive
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.core.struct import Scalar
from jaxopt_lite.engine.catalogue import find, require_method_fits
from jaxopt_lite.engine.method import Method
from jaxopt_lite.linalg.products import max_norm
from jaxopt_lite.methods.constrained.sequential.estimates import first_point, polish, refit
from jaxopt_lite.methods.constrained.sequential.infeasibility import (
    NUDGE,
    PROOFS_NEEDED,
    proves_infeasible,
    refutes,
)
from jaxopt_lite.methods.constrained.sequential.stage import Outcome, Stage, Subproblem, equilibrate
from jaxopt_lite.methods.constrained.sequential.units import Units, kkt_error
from jaxopt_lite.methods.minimization.smooth.lbfgs import LBFGS
from jaxopt_lite.problems.constrained.form import Constrained, Guess
from jaxopt_lite.problems.constrained.kkt import Point
from jaxopt_lite.problems.minimization.form import Minimization

# A stage gains if it brings the KKT error below this share of the lowest so far.
_GAIN = 0.9


class SequentialState(NamedTuple):
    point: Point
    inner: Any  # the inner method's state
    terms: Any  # the parameters of ψ
    units: Units
    stage: Stage
    lowest_error: Array  # at the end of any stage
    chances: Array  # stages that may yet meet rounding errors and gain nothing
    proofs: Array  # of infeasibility
    searching: Array
    evaluations: Array

    @property
    def status(self) -> Array:
        return first_status(
            (self.proofs >= PROOFS_NEEDED, Status.INFEASIBLE),
            (self.chances <= 0, Status.STALLED),
        )


class Sequential(Method):
    """A subclass defines ψ, says when a stage is solved, and gives the next ψ."""

    solves = ("constrained",)
    # Optimality may rise for a whole stage, so stalls are found stage by stage instead.
    patience = 3000
    # A weak ψ may leave a stage with no minimum. It shows as a violation that grows this much.
    runaway: ClassVar[float] = 1e2
    # The solve has stalled after this many stages that meet rounding errors and gain nothing.
    idle_stages: ClassVar[int] = 6

    inner: Any = None
    max_inner_steps: int | Array = 1000

    def __post_init__(self) -> None:
        if not isinstance(self.inner, Method | str | None):
            raise TypeError(
                f"inner is {self.inner!r}; it must be a method or its name, such as "
                "jl.lbfgs() or 'lbfgs'."
            )
        require_positive(max_inner_steps=self.max_inner_steps)

    def first_terms(self, problem: Constrained, point: Point, units: Units) -> Any:
        raise NotImplementedError

    def merit(self, problem: Constrained, terms: Any, value: Array, constraints: Array) -> Array:
        """f + ψ(c)."""
        raise NotImplementedError

    def multipliers(self, problem: Constrained, terms: Any, constraints: Array) -> Array:
        """ψ′(c)."""
        raise NotImplementedError

    def is_solved(self, problem: Constrained, terms: Any, outcome: Outcome) -> Array:
        raise NotImplementedError

    def next_terms(self, problem: Constrained, terms: Any, outcome: Outcome) -> Any:
        raise NotImplementedError

    def stiffen(self, terms: Any) -> Any:
        """The terms with which to repeat a stage that ran away."""
        return terms

    @property
    def extrapolation(self) -> Scalar | None:
        """The share of its last move by which the minimiser is expected to move on."""
        return None

    def specialise(self, problem: Constrained) -> Method:
        plain = Minimization(problem.layout, problem.function, problem.has_aux, problem.bounds)
        if isinstance(self.inner, Method):
            require_method_fits(self.inner, plain)
            return self
        # A few stiff penalties slow L-BFGS down far more than they do conjugate gradients.
        default = "bfgs" if plain.default_method == "bfgs" else "newton_cg"
        inner = find(self.inner or default, plain)()
        require_method_fits(inner, plain)
        return self.replace(inner=inner)

    def start(self, problem: Constrained, guess: Guess) -> SequentialState:
        point, fitted, units = first_point(problem, guess)
        terms = self.first_terms(problem, point, units)
        scale = self._scale(problem, terms, point, units)
        subproblem = self._subproblem(problem, terms, point.x, scale)
        inner = subproblem.start(point.x)
        stage = Stage.open(problem, subproblem, inner, point.x, self._leash(problem, point, units))
        error, zero = jnp.full_like(point.value, jnp.inf), jnp.int32(0)
        chances = jnp.int32(self.idle_stages)
        return SequentialState(
            fitted, inner, terms, units, stage, error, chances, zero, jnp.bool(False), jnp.int32(2)
        )

    def step(self, problem: Constrained, state: SequentialState) -> SequentialState:
        terms, units = state.terms, state.units
        subproblem = self._subproblem(problem, terms, state.point.x, state.stage.scale)
        inner = subproblem.method.step(subproblem.form, state.inner)
        residual = subproblem.residual(problem, inner)
        stage = state.stage.note(inner.point.value, residual, problem.eps)
        stalled = stage.trials - stage.last_gain > subproblem.method.patience + stage.trials // 2
        stalled |= getattr(inner, "status", int(Status.RUNNING)) != int(Status.RUNNING)
        moved = stalled | jnp.logical_not(getattr(inner, "searching", False))

        x = subproblem.position(inner)
        multipliers = functools.partial(self.multipliers, problem, terms)
        point = control.when(moved, lambda _: problem.evaluate(x, multipliers), state.point)
        # Far out, rounding alone violates the constraints.
        leash = jnp.maximum(stage.leash, 100 * problem.eps * max_norm(point.x))
        lost = _missed(problem, point, units) > leash
        lost = moved & (lost | ~jnp.isfinite(point.value + jnp.sum(point.force)))
        point = control.select(lost, state.point, point)

        outcome = Outcome(
            point, units, residual, stage.first_residual, state.stage.lowest_residual, stalled
        )
        spent = stage.trials >= self.max_inner_steps
        ended = lost | stalled | moved & (spent | self.is_solved(problem, terms, outcome))
        calls = getattr(inner, "evaluations", 1) - getattr(state.inner, "evaluations", 0) + moved
        state = state._replace(
            point=point,
            inner=inner,
            stage=stage,
            searching=~moved,
            evaluations=state.evaluations + calls,
        )
        return control.when(ended, lambda s: self._next_stage(problem, s, outcome, lost), state)

    def _next_stage(
        self, problem: Constrained, state: SequentialState, outcome: Outcome, lost: Array
    ) -> SequentialState:
        point, units, anchor = state.point, state.units, state.stage.anchor
        terms = self.next_terms(problem, state.terms, outcome)
        terms = control.select(lost, self.stiffen(state.terms), terms)
        proved = ~lost & proves_infeasible(problem, point, units.slopes)
        missed, calls = _missed(problem, point, units), jnp.int32(2)
        if self.extrapolation is None:
            fitted = refit(problem, point, units)
        else:
            # These stages grow ill-conditioned, until rounding stops them just short.
            short = outcome.stalled & ~lost & (missed <= problem.default_tol**0.5)
            merit = functools.partial(self.merit, problem, state.terms)
            fitted, tries = polish(problem, point, units, merit, short)
            calls += tries

        x = jnp.where(lost, anchor, fitted.x)
        scale = jnp.where(lost, state.stage.scale, self._scale(problem, terms, point, units))
        subproblem = self._subproblem(problem, terms, x, scale)
        ahead, limit = problem.nearby(x, NUDGE), jnp.where(proved, jnp.inf, -jnp.inf)
        refuted = refutes(problem, point, ahead, units.slopes)
        if self.extrapolation is not None:
            along = problem.box.clip(x + self.extrapolation * (x - anchor))
            here = self.merit(problem, terms, point.value, point.constraints)
            ahead, limit = control.select(proved, (ahead, limit), (along, here))
        inner = subproblem.start(jnp.where(subproblem.value(ahead) < limit, ahead, x))
        resumed = subproblem.method.resume(subproblem.form, inner, state.inner)
        trusted = ~(lost | outcome.stalled) & jnp.all(scale == state.stage.scale)
        inner = control.select(trusted, resumed, inner)
        leash = jnp.where(lost, state.stage.leash, self._leash(problem, point, units))

        error = kkt_error(problem, fitted, units)
        gained = error < _GAIN * state.lowest_error
        at_rounding = outcome.stalled | (missed <= 10 * problem.eps)
        hopeless = lost & (self.stiffen(terms) is terms)  # The stage would only be repeated.
        return state._replace(
            point=fitted,
            inner=inner,
            terms=terms,
            stage=Stage.open(problem, subproblem, inner, x, leash),
            lowest_error=jnp.where(gained, error, state.lowest_error),
            chances=jnp.where(gained, self.idle_stages, state.chances - (at_rounding | hopeless)),
            proofs=state.proofs + (proved & ~refuted),
            evaluations=state.evaluations + calls,
        )

    def _subproblem(self, problem: Constrained, terms: Any, x: Array, scale: Array) -> Subproblem:
        merit = functools.partial(self.merit, problem, terms)
        return Subproblem.of(problem, merit, self.inner, x, scale)

    def _scale(self, problem: Constrained, terms: Any, point: Point, units: Units) -> Array:
        """L-BFGS alone needs it: its few pairs cannot learn many stiff directions."""
        if not isinstance(self.inner, LBFGS):
            return jnp.ones_like(point.value)
        multipliers, c = functools.partial(self.multipliers, problem, terms), point.constraints
        curvatures = jax.jvp(multipliers, (c,), (jnp.ones_like(c),))[1]
        return equilibrate(problem, point.x, curvatures, units)

    def _leash(self, problem: Constrained, point: Point, units: Units) -> Array:
        return self.runaway * jnp.maximum(_missed(problem, point, units), 1)


def _missed(problem: Constrained, point: Point, units: Units) -> Array:
    return max_norm(problem.violation(point.constraints) / units.constraints)
