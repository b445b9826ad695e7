"""The Newton system of the barrier problem, with inertia correction.

    ⎡ W + Σ + δ_w·I    Jᵀ      ⎤ ⎡dx⎤     ⎡ ∇φ + Jᵀy       ⎤
    ⎣ J                −D − ρI ⎦ ⎣dy⎦ = − ⎣ c + μ/y − ρy   ⎦

Σ = z/d comes from the bounds; the slack ratio D = slack/y and μ/y are zero for equalities. δ_w is
raised until the matrix has n positive eigenvalues, which makes dx a direction of descent. ρ is zero
except in restoration. Dependent equalities, which make the matrix singular, get a small D: the
dual regularisation δ_c.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Struct, control
from jaxopt_lite.linalg import (
    Factorisation,
    Kind,
    SaddleFactorisation,
    SaddlePoint,
    divide,
    max_norm,
    root,
)
from jaxopt_lite.methods.constrained.interior_point.scaled import Iterate, Model, Scaled
from jaxopt_lite.problems.constrained.kkt import generic_direction, sizes

# Algorithm IC of Wächter and Biegler, section 3.1; the least δ_w lets an unbounded problem diverge.
_FIRST_DELTA, _MIN_DELTA = 1e-4, 1e-35
_DECREASE, _INCREASE, _FIRST_INCREASE = 1 / 3, 8.0, 100.0
_MAX_CORRECTIONS = 80
# The D of a far slack is kept this far from overflow.
_HEADROOM = 1e3
# The term that breaks symmetry is this fraction of the Lagrangian's gradient, so vanishes with it.
_PERTURBATION = 1e-3
# The step, relative to x, that takes restoration off a saddle point of the violation.
_ESCAPE_STEP = 1e-2


class _Attempt(NamedTuple):
    factors: Factorisation  # of the reduced matrix
    delta_w: Array
    singular: Array  # the equalities have been found dependent
    done: Array
    trials: Array


class NewtonSystem(Struct):
    scaled: Scaled
    iterate: Iterate
    model: Model
    restoration_penalty: Array  # ρ
    delta_w: Array  # the primal regularisation
    factorisation: SaddleFactorisation

    @classmethod
    def factorise(
        cls,
        scaled: Scaled,
        iterate: Iterate,
        model: Model,
        barrier: Array,
        rho: Array,
        previous: Array,
    ) -> Self:
        """`previous` is the last δ_w that was not zero."""
        n, equalities, free = scaled.problem.size, scaled.problem.eq_count, ~scaled.fixed
        slack_ratio = scaled.on_constraints(divide(iterate.distances, iterate.duals)) + rho
        slack_ratio = jnp.minimum(slack_ratio, jnp.finfo(slack_ratio.dtype).max / _HEADROOM)
        hessian, jacobian = model.hessian.masked(free, free), model.jacobian.masked(None, free)
        most_rows = equalities + scaled.problem.max_active
        system = SaddlePoint.of(hessian, jacobian, slack_ratio, most_rows, equalities)
        sigma = jnp.where(free, scaled.on_x(iterate.duals / iterate.distances, 1), 1)

        def factorise(delta_w: Array, singular: Array) -> SaddleFactorisation:
            dependent = singular & (slack_ratio == 0)
            dual_regularization = jnp.where(dependent, root(scaled.problem.eps * root(barrier)), 0)
            return system.shifted(sigma + delta_w, -dual_regularization).factorise(Kind.SYMMETRIC)

        def attempt(last: _Attempt) -> _Attempt:
            factorisation = factorise(last.delta_w, last.singular)
            positive, negative = factorisation.inertia()
            # With dependent constraints, first regularise them; then see whether W needs δ_w.
            dependent = ~last.singular & (negative < slack_ratio.size)
            done = ~dependent & (positive >= n)
            known, delta = previous > 0, last.delta_w
            first = jnp.where(known, jnp.maximum(_DECREASE * previous, _MIN_DELTA), _FIRST_DELTA)
            grown = jnp.where(known, _INCREASE * delta, _FIRST_INCREASE * delta)
            delta = jnp.where(done | dependent, delta, jnp.where(delta > 0, grown, first))
            singular = last.singular | dependent
            return _Attempt(factorisation.reduced, delta, singular, done, last.trials + 1)

        no = jnp.bool(False)
        placeholder = jax.tree.map(jnp.zeros_like, jax.eval_shape(factorise, previous, no).reduced)
        factors, delta_w, *_ = control.while_loop(
            lambda last: ~last.done & (last.trials < _MAX_CORRECTIONS),
            attempt,
            _Attempt(placeholder, jnp.zeros_like(previous), no, no, jnp.int32(0)),
            bound=_MAX_CORRECTIONS,
        )
        return cls(scaled, iterate, model, rho, delta_w, SaddleFactorisation(system, factors))

    def break_symmetry(self, stalled: Array) -> Self:
        """With a small uneven term in the gradient if δ_w > 0; `stalled` is of the last step.

        Regularised Newton steps may yet converge to a saddle point: from a symmetric start every
        step is symmetric, so the curvature that leads downhill is never followed.
        """
        scaled, iterate, model = self.scaled, self.iterate, self.model
        size = jnp.where(scaled.fixed, 0, sizes(iterate.x))
        uneven = size * generic_direction(size)
        # Passing it through the Hessian leaves alone the variables that nothing depends on.
        pattern = model.hessian.matvec(uneven)
        residual = max_norm(size * scaled.lagrangian_gradient(iterate, model))
        scale = jnp.minimum(residual, max_norm(size * model.gradient))
        factor = _PERTURBATION * divide(scale, max_norm(size * pattern))
        term = jnp.where(stalled, 0, factor) * pattern
        # Under a small δ_w, even a small term could throw a coordinate far.
        most = _ESCAPE_STEP * self.delta_w * size
        term = jnp.clip(term, -most, most)
        # At a saddle of the violation its gradient is zero, but the constraints may yet be met.
        at_saddle = stalled & (self.restoration_penalty > 0)
        escape = jnp.where(at_saddle, _ESCAPE_STEP * self.delta_w, 0) * uneven
        gradient = model.gradient + jnp.where(self.delta_w > 0, term + escape, 0)
        return self.replace(model=model._replace(gradient=gradient))

    def direction(self, barrier: Array, residual: Array, refine: bool = True) -> Iterate:
        """The Newton step for this μ that removes `residual`, which is c + slack."""
        scaled, model, (_, _, distances, duals) = self.scaled, self.model, self.iterate
        equalities, rho = scaled.problem.eq_count, self.restoration_penalty
        y = scaled.multipliers(self.iterate)
        residual = residual - rho * y
        complementarity_residual = barrier * scaled.central_products(distances) - distances * duals
        barrier_gradient = scaled.on_x(barrier * scaled.barrier_gradient(distances), -1)
        top = -(model.gradient + model.jacobian.rmatvec(y) + barrier_gradient)
        bottom = -residual - scaled.on_constraints(divide(complementarity_residual, duals))
        dx, dy = self.factorisation.solve(jnp.where(scaled.fixed, 0, top), bottom, int(refine))
        change = model.jacobian.matvec(dx)

        # A slack's step follows from either of two equations; take the one with less rounding.
        moves = scaled.pairs(dx, -dx, (rho * dy - change - residual)[equalities:])
        active = (jnp.arange(duals.size) >= scaled.bound_count) & (duals > distances)
        dz = scaled.pairs(dx, dx, dy[equalities:])
        moves = jnp.where(active, divide(complementarity_residual - distances * dz, duals), moves)
        dz = jnp.where(active, dz, (complementarity_residual - duals * moves) / distances)
        dy, moves = dy[:equalities], jnp.where(scaled.present, moves, 0)
        return Iterate(dx, dy, moves, jnp.where(scaled.present, dz, 0))
