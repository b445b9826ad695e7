"""The Newton system of the barrier problem, with inertia correction.

    ⎡ W + Σ + δI    Jᵀ      ⎤ ⎡dx⎤     ⎡ ∇φ + Jᵀy       ⎤
    ⎣ J             −D − ρI ⎦ ⎣dy⎦ = − ⎣ c + μ/y − ρy   ⎦

Σ = z/d comes from the bounds; D = slack/y and μ/y are zero for equalities. The shift δ is raised
until the matrix has n positive eigenvalues, which makes dx a direction of descent. ρ is zero
except in restoration. Dependent equalities, which make the matrix singular, get a small D.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.struct import Struct
from jaxopt_lite.linalg.products import divide, root
from jaxopt_lite.linalg.saddle import SaddleFactorisation, SaddlePoint
from jaxopt_lite.linalg.system import Factorisation, Kind
from jaxopt_lite.methods.constrained.interior_point.scaled import (
    Iterate,
    Model,
    Scaled,
    most_active,
)

# The shifts of Wächter and Biegler, section 3.1; the least lets an unbounded problem run away.
_FIRST_SHIFT, _LEAST_SHIFT = 1e-4, 1e-35
_SHRINK, _GROW, _GROW_AT_FIRST = 1 / 3, 8.0, 100.0
_MOST_SHIFTS = 80
# The D of a far slack is kept this far from overflow.
_HEADROOM = 1e3


class _Attempt(NamedTuple):
    factors: Factorisation  # of the reduced matrix
    shift: Array
    singular: Array  # the equalities have been found dependent
    done: Array
    tries: Array


class NewtonSystem(Struct):
    scaled: Scaled
    iterate: Iterate
    model: Model
    softness: Array  # ρ
    shift: Array  # δ
    factorisation: SaddleFactorisation

    @classmethod
    def factorise(
        cls,
        scaled: Scaled,
        iterate: Iterate,
        model: Model,
        barrier: Array,
        softness: Array,
        last_shift: Array,
    ) -> "NewtonSystem":
        n, equalities, free = scaled.problem.size, scaled.problem.eq_count, ~scaled.fixed
        give = scaled.on_constraints(divide(iterate.distances, iterate.duals)) + softness
        give = jnp.minimum(give, jnp.finfo(give.dtype).max / _HEADROOM)
        hessian, jacobian = model.hessian.masked(free, free), model.jacobian.masked(None, free)
        most_rows = equalities + most_active(scaled.problem)
        system = SaddlePoint.of(hessian, jacobian, give, most_rows, equalities)
        stiffness = jnp.where(free, scaled.on_x(iterate.duals / iterate.distances, 1), 1)

        def factorise(shift: Array, singular: Array) -> SaddleFactorisation:
            leak = jnp.where(singular & (give == 0), root(scaled.problem.eps * root(barrier)), 0)
            return system.shifted(stiffness + shift, -leak).factorise(Kind.SYMMETRIC)

        def attempt(last: _Attempt) -> _Attempt:
            factorisation = factorise(last.shift, last.singular)
            positive, negative = factorisation.inertia()
            # With dependent constraints, first loosen them; then see whether W needs a shift.
            loosen = ~last.singular & (negative < give.size)
            done = ~loosen & (positive >= n)
            known = last_shift > 0
            first = jnp.where(known, jnp.maximum(_SHRINK * last_shift, _LEAST_SHIFT), _FIRST_SHIFT)
            grown = jnp.where(known, _GROW * last.shift, _GROW_AT_FIRST * last.shift)
            shift = jnp.where(done | loosen, last.shift, jnp.where(last.shift > 0, grown, first))
            return _Attempt(
                factorisation.reduced, shift, last.singular | loosen, done, last.tries + 1
            )

        no = jnp.bool(False)
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(factorise, last_shift, no).reduced)
        factors, shift, *_ = control.while_loop(
            lambda last: ~last.done & (last.tries < _MOST_SHIFTS),
            attempt,
            _Attempt(nothing, jnp.zeros_like(last_shift), no, no, jnp.int32(0)),
            bound=_MOST_SHIFTS,
        )
        return cls(scaled, iterate, model, softness, shift, SaddleFactorisation(system, factors))

    def direction(self, barrier: Array, residual: Array, refine: bool = True) -> Iterate:
        """The Newton step for this μ that removes `residual`, which is c + slack."""
        scaled, model, (_, _, distances, duals) = self.scaled, self.model, self.iterate
        equalities = scaled.problem.eq_count
        y = scaled.multipliers(self.iterate)
        residual = residual - self.softness * y
        shortfall = barrier * scaled.central_products(distances) - distances * duals
        push = scaled.on_x(barrier * scaled.barrier_gradient(distances), -1)
        top = -(model.gradient + model.jacobian.rmatvec(y) + push)
        bottom = -residual - scaled.on_constraints(divide(shortfall, duals))
        dx, dy = self.factorisation.solve(jnp.where(scaled.fixed, 0, top), bottom, int(refine))
        change = model.jacobian.matvec(dx)

        # A slack's step follows from either of two equations; take the one with less rounding.
        moves = scaled.pairs(dx, -dx, (self.softness * dy - change - residual)[equalities:])
        pressed = (jnp.arange(duals.size) >= scaled.bound_count) & (duals > distances)
        solved = scaled.pairs(dx, dx, dy[equalities:])
        moves = jnp.where(pressed, divide(shortfall - distances * solved, duals), moves)
        dual_moves = jnp.where(pressed, solved, (shortfall - duals * moves) / distances)
        present = scaled.present
        return Iterate(
            dx, dy[:equalities], jnp.where(present, moves, 0), jnp.where(present, dual_moves, 0)
        )


def longest_step(values: Array, moves: Array, keep: Array | float) -> Array:
    """The largest step up to 1 that leaves each of `values` a share `keep` of itself."""
    return (1 - keep) / jnp.maximum(jnp.max(divide(-moves, values), initial=0), 1 - keep)
