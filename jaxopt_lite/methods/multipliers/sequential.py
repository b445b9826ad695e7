"""The outer-inner skeleton: minimise f(x) + ψ(c(x)) within the bounds, change ψ, and repeat.

Each such minimisation is a stage. The multipliers at x are ψ′(c(x)), so the gradient of a stage's
function is that of the Lagrangian. There is no nested loop: one call to `step` is one trial of the
inner method, and problems in a batch may be in different stages.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.checks import require_above
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.core.struct import PyTree, Scalar
from jaxopt_lite.engine.closure import Closure
from jaxopt_lite.engine.method import Method, choose, find
from jaxopt_lite.linalg.products import max_norm
from jaxopt_lite.methods.multipliers.estimates import first_point, refit
from jaxopt_lite.methods.multipliers.infeasibility import (
    PROOFS_NEEDED,
    nudge,
    proves_infeasible,
    refutes,
)
from jaxopt_lite.methods.multipliers.units import Units, imbalance, kkt_error
from jaxopt_lite.problems.constrained.form import Constrained, Guess
from jaxopt_lite.problems.constrained.kkt import Point
from jaxopt_lite.problems.minimization.form import Minimization

# A stage gains if it brings the KKT error below this share of the lowest so far.
_GAIN = 0.9


class Stage(NamedTuple):
    """How one minimisation is getting on."""

    anchor: Array  # where the last stage ended
    leash: Array  # the scaled violation beyond which x has run away
    first_residual: Array
    lowest_residual: Array
    lowest_value: Array
    trials: Array
    last_gain: Array  # the trial that last set a new low


class Outcome(NamedTuple):
    """What a method knows when it judges a stage, or sets up the next."""

    point: Point
    units: Units
    residual: Array  # the `imbalance` of the stage's gradient
    first_residual: Array
    lowest_residual: Array  # before this trial
    stalled: Array  # the inner method can get no further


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
        require_above(self.max_inner_steps, 0, "max_inner_steps")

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
        if isinstance(self.inner, Method):
            return self
        plain = Minimization(problem.layout, problem.function, problem.has_aux, problem.bounds)
        # A few stiff penalties slow L-BFGS down far more than they do conjugate gradients.
        default = "bfgs" if plain.default_method == "bfgs" else "newton_cg"
        return self.replace(inner=find(self.inner or default, plain)())

    def start(self, problem: Constrained, guess: Guess) -> SequentialState:
        point, fitted, units = first_point(problem, guess)
        terms = self.first_terms(problem, point, units)
        method, subproblem = self._subproblem(problem, terms, point.x)
        inner = method.start(subproblem, point.x)
        stage, zero = self._open(problem, point, inner, units), jnp.int32(0)
        error, chances = jnp.full_like(point.value, jnp.inf), jnp.int32(self.idle_stages)
        return SequentialState(
            fitted, inner, terms, units, stage, error, chances, zero, jnp.bool(False), jnp.int32(2)
        )

    def step(self, problem: Constrained, state: SequentialState) -> SequentialState:
        terms, units = state.terms, state.units
        method, subproblem = self._subproblem(problem, terms, state.point.x)
        inner = method.step(subproblem, state.inner)
        residual = imbalance(problem, inner.point.x, inner.point.gradient)
        stage = _note(problem, state.stage, inner.point.value, residual)
        stalled = stage.trials - stage.last_gain > method.patience + stage.trials // 2
        stalled |= getattr(inner, "status", int(Status.RUNNING)) != int(Status.RUNNING)
        moved = stalled | jnp.logical_not(getattr(inner, "searching", False))

        point = control.when(
            moved,
            lambda _: problem.evaluate(
                inner.point.x, lambda c: self.multipliers(problem, terms, c)
            ),
            state.point,
        )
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
        method, subproblem = self._subproblem(problem, terms, point.x)

        x = jnp.where(lost, anchor, point.x)
        ahead, limit = nudge(problem, x), jnp.where(proved, jnp.inf, -jnp.inf)
        refuted = refutes(problem, point, ahead, units.slopes)
        if self.extrapolation is not None:
            along = problem.box.clip(x + self.extrapolation * (x - anchor))
            here = self.merit(problem, terms, point.value, point.constraints)
            ahead, limit = control.select(proved, (ahead, limit), (along, here))
        inner = method.start(subproblem, jnp.where(subproblem.value(ahead) < limit, ahead, x))
        trusted = ~(lost | outcome.stalled)
        inner = control.select(trusted, method.resume(subproblem, inner, state.inner), inner)
        stage = self._open(problem, point, inner, units)

        fitted = refit(problem, point, units)
        error = kkt_error(problem, fitted, units)
        gained = error < _GAIN * state.lowest_error
        at_rounding = outcome.stalled | (_missed(problem, point, units) <= 10 * problem.eps)
        hopeless = lost & (self.stiffen(terms) is terms)  # The stage would only be repeated.
        return state._replace(
            point=fitted,
            inner=inner,
            terms=terms,
            stage=stage._replace(anchor=x, leash=jnp.where(lost, state.stage.leash, stage.leash)),
            lowest_error=jnp.where(gained, error, state.lowest_error),
            chances=jnp.where(gained, self.idle_stages, state.chances - (at_rounding | hopeless)),
            proofs=state.proofs + (proved & ~refuted),
            evaluations=state.evaluations + 2,
        )

    def _subproblem(self, problem: Constrained, terms: Any, x: Array) -> tuple[Any, Minimization]:
        """The inner method, and the stage's problem as any method for `minimize` takes it."""

        def merit(tree: PyTree) -> Array:
            x = problem.layout.flatten(tree)
            return self.merit(problem, terms, problem.value(x), problem.constraints(x))

        function = Closure.trace(merit, problem.layout.unflatten(x))
        subproblem = Minimization(problem.layout, function, bounds=problem.bounds)
        return choose(self.inner, subproblem), subproblem

    def _open(self, problem: Constrained, point: Point, inner: Any, units: Units) -> Stage:
        residual = imbalance(problem, inner.point.x, inner.point.gradient)
        leash = self.runaway * jnp.maximum(_missed(problem, point, units), 1)
        zero = jnp.int32(0)
        return Stage(point.x, leash, residual, residual, inner.point.value, zero, zero)


def _missed(problem: Constrained, point: Point, units: Units) -> Array:
    return max_norm(problem.violation(point.constraints) / units.constraints)


def _note(problem: Constrained, stage: Stage, value: Array, residual: Array) -> Stage:
    """The stage after one more trial."""
    lower_value = value < stage.lowest_value - 4 * problem.eps * jnp.abs(stage.lowest_value)
    lower_residual = residual < stage.lowest_residual
    return stage._replace(
        lowest_residual=jnp.where(lower_residual, residual, stage.lowest_residual),
        lowest_value=jnp.where(lower_value, value, stage.lowest_value),
        trials=stage.trials + 1,
        last_gain=jnp.where(lower_value | lower_residual, stage.trials + 1, stage.last_gain),
    )
