"""The Newton system of the barrier problem, with inertia correction.

    ⎡ W + Σ + δI    Jᵀ      ⎤ ⎡dx⎤     ⎡ ∇φ + Jᵀy       ⎤
    ⎣ J             −D − ρI ⎦ ⎣dy⎦ = − ⎣ c + μ/y − ρy   ⎦

Σ = z/d comes from the bounds; D = slack/y and μ/y are zero for equalities. The shift δ is raised
until the matrix has n positive eigenvalues, which makes dx a direction of descent. ρ is zero
except in restoration. Dependent equalities, which make the matrix singular, get a small D.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.core.struct import Struct
from jaxopt_lite.linalg.indefinite import Diagonalised, diagonalise
from jaxopt_lite.linalg.products import divide, matvec, root, vecmat
from jaxopt_lite.linalg.small import add_gram, put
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
    factors: Diagonalised
    shift: Array
    singular: Array  # the equalities have been found dependent
    done: Array
    tries: Array


class _Kept(NamedTuple):
    rows: Array  # the constraints that have a row in the matrix
    places: Array  # for each of those, which


class NewtonSystem(Struct):
    scaled: Scaled
    iterate: Iterate
    model: Model
    softness: Array  # ρ
    shift: Array  # δ
    matrix: Array
    factors: Diagonalised
    kept: _Kept | None  # None if every constraint has a row in `matrix`
    folded: Array  # 1 / (D + ρ) for the others, and zero for these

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
        n, free = scaled.problem.size, ~scaled.fixed
        jacobian = jnp.where(free, model.jacobian, 0)
        give = scaled.on_constraints(divide(iterate.distances, iterate.duals)) + softness
        give = jnp.minimum(give, jnp.finfo(give.dtype).max / _HEADROOM)
        kept, folded = _fold(scaled, jacobian, give)
        hessian = jnp.where(free[:, None] & free, model.hessian, 0)
        if kept is not None:
            hessian = add_gram(hessian, jacobian, folded)
            jacobian, give = jacobian[kept.rows], give[kept.rows]
        stiffness = jnp.where(free, scaled.on_x(iterate.duals / iterate.distances, 1), 1)
        coupling = jnp.block(
            [[hessian, jacobian.T], [jacobian, jnp.zeros((give.size,) * 2, give.dtype)]]
        )

        def matrix(shift: Array, singular: Array) -> Array:
            leak = jnp.where(singular & (give == 0), root(scaled.problem.eps * root(barrier)), 0)
            diagonal = jnp.concatenate([stiffness + shift, -give - leak])
            return coupling + jnp.where(jnp.eye(diagonal.size, dtype=bool), diagonal, 0)

        def attempt(last: _Attempt) -> _Attempt:
            factors = diagonalise(matrix(last.shift, last.singular))
            # With dependent constraints, first loosen them; then see whether W needs a shift.
            loosen = ~last.singular & (jnp.sum(factors.inverse_pivots < 0) < give.size)
            done = ~loosen & (factors.positive_count >= n)
            known = last_shift > 0
            first = jnp.where(known, jnp.maximum(_SHRINK * last_shift, _LEAST_SHIFT), _FIRST_SHIFT)
            grown = jnp.where(known, _GROW * last.shift, _GROW_AT_FIRST * last.shift)
            shift = jnp.where(done | loosen, last.shift, jnp.where(last.shift > 0, grown, first))
            return _Attempt(factors, shift, last.singular | loosen, done, last.tries + 1)

        nothing = Diagonalised(jnp.zeros_like(coupling), jnp.zeros_like(coupling[0]))
        no = jnp.bool(False)
        factors, shift, singular, _, _ = control.while_loop(
            lambda last: ~last.done & (last.tries < _MOST_SHIFTS),
            attempt,
            _Attempt(nothing, jnp.zeros_like(last_shift), no, no, jnp.int32(0)),
            bound=_MOST_SHIFTS,
        )
        return cls(
            scaled, iterate, model, softness, shift, matrix(shift, singular), factors, kept, folded
        )

    def direction(self, barrier: Array, residual: Array, refine: bool = True) -> Iterate:
        """The Newton step for this μ that removes `residual`, which is c + slack."""
        scaled, model, (_, _, distances, duals) = self.scaled, self.model, self.iterate
        n, equalities = scaled.problem.size, scaled.problem.eq_count
        y = scaled.multipliers(self.iterate)
        residual = residual - self.softness * y
        shortfall = barrier * scaled.central_products(distances) - distances * duals
        push = scaled.on_x(barrier * scaled.barrier_gradient(distances), -1)
        top = -(model.gradient + vecmat(y, model.jacobian) + push)
        bottom = -residual - scaled.on_constraints(divide(shortfall, duals))
        if self.kept is not None:
            top = top + vecmat(self.folded * bottom, model.jacobian)
        rows = bottom if self.kept is None else bottom[self.kept.rows]
        rhs = jnp.concatenate([jnp.where(scaled.fixed, 0, top), rows])
        solution = self.factors.solve(rhs)
        if refine:
            solution = solution + self.factors.solve(rhs - matvec(self.matrix, solution))
        dx, dy = solution[:n], solution[n:]
        change = matvec(model.jacobian, dx)
        if self.kept is not None:
            dy = jnp.where(self.folded > 0, self.folded * (change - bottom), dy[self.kept.places])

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


def _fold(scaled: Scaled, jacobian: Array, give: Array) -> tuple[_Kept | None, Array]:
    """Choose the rows to keep: the stiffest, since folding those would swamp W in rounding."""
    equalities, most = scaled.problem.eq_count, most_active(scaled.problem)
    if scaled.problem.ineq_count == most:
        return None, jnp.zeros_like(give)
    weights = divide(1, give)
    stiffness = jnp.where(scaled.problem.is_inequality, weights * jnp.sum(jacobian**2, axis=1), -1)
    index = jnp.arange(give.size)

    def keep(place: Array, carry: tuple[_Kept, Array]) -> tuple[_Kept, Array]:
        kept, left = carry
        row = jnp.argmax(left)
        kept = _Kept(put(kept.rows, place, row), put(kept.places, row, place))
        return kept, jnp.where(index == row, -1, left)

    start = _Kept(index[: equalities + most], jnp.where(index < equalities, index, 0))
    kept, left = control.fori_loop(equalities, equalities + most, keep, (start, stiffness))
    return kept, jnp.where(left < 0, 0, weights)


def longest_step(values: Array, moves: Array, keep: Array | float) -> Array:
    """The largest step up to 1 that leaves each of `values` a share `keep` of itself."""
    return (1 - keep) / jnp.maximum(jnp.max(divide(-moves, values), initial=0), 1 - keep)
