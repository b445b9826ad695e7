"""Square systems in any units, known only through products, with a verdict on each solution."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg import equilibration, krylov
from jaxopt_lite.linalg.equilibration import Scales
from jaxopt_lite.linalg.inverse import least_accuracy
from jaxopt_lite.linalg.products import Map, divide, max_norm, norm

# Sweeps of equilibration: at first, and before a system is taken for singular.
_FIRST_SWEEPS, _MOST_SWEEPS = 24, 160
# Each refinement gains half the digits, so these span any units that fit the dtype.
_MOST_ROUNDS = 10
# A correction counts if it removes all but this share of its residual; one that only measures
# the error aims at a third of that.
_LEFT_OVER = 0.1
_RESTART = 30
# The normal equations are first solved this much more loosely. Where closing that slack moves x,
# small singular values shade into zero, and no least-squares solution can be trusted.
_FIRST_SLACK = 10.0


class System(NamedTuple):
    operator: Map
    transpose: Map
    symmetric: bool

    @property
    def T(self) -> "System":
        return System(self.transpose, self.operator, self.symmetric)

    def scaled(self, scales: Scales) -> "System":
        rows, columns = scales
        return System(
            lambda v: rows * self.operator(columns * v),
            lambda v: columns * self.transpose(rows * v),
            self.symmetric,
        )

    def equilibrate(self, like: Array, thorough: bool = False) -> tuple[Scales, Array]:
        """The scales, and which columns are zero."""
        sweeps = _MOST_SWEEPS if thorough else _FIRST_SWEEPS
        return equilibration.by_probes(*self[:2], like, self.symmetric, sweeps, not thorough)


class Answer(NamedTuple):
    x: Array
    solved: Array
    least_squares: Array  # x is a least-squares solution, whether or not it leaves a residual


def solve(system: System, scales: Scales, rhs: Array) -> Answer:
    """By conjugate gradients or GMRES; if they fail, by the normal equations."""

    def attempt(count: Array, answer: Answer) -> Answer:
        direct = count == 0

        def correct(system: System, residual: Array, *stage: Array) -> tuple[Array, Array]:
            found = jnp.zeros_like(residual), no
            found = control.when(direct, lambda _: _directly(system, residual, *stage), found)
            return control.when(
                ~direct, lambda _: _by_normal_equations(system, residual, *stage), found
            )

        return control.when(~answer.solved, lambda _: _refine(system, scales, rhs, correct), answer)

    no = jnp.bool(False)
    return control.fori_loop(0, 2, attempt, Answer(jnp.zeros_like(rhs), no, no))


def reconsider(system: System, rhs: Array, first: Answer) -> Array:
    """For a system that `solve` left unsolved: is it singular, or only badly scaled?"""
    scales = system.equilibrate(rhs, thorough=True)[0]
    second = _refine(system, scales, rhs, _by_normal_equations)
    singular = first.least_squares & second.least_squares
    return jnp.where(second.solved, second.x, jnp.where(singular, first.x, jnp.nan))


def _limit(rhs: Array) -> int:
    return 10 * rhs.size + 100


def _directly(system: System, rhs: Array, first: Array, settled: Array) -> tuple[Array, Array]:
    """A correction; it is never known to be a least-squares solution."""
    eps = jnp.finfo(rhs.dtype).eps
    rtol = jnp.where(first, 10 * eps, jnp.where(settled, eps**0.5, _LEFT_OVER / 3)).astype(
        rhs.dtype
    )
    if system.symmetric:
        x = krylov.cg(system.operator, rhs, rtol, _limit(rhs)).x
    else:
        x = krylov.gmres(system.operator, rhs, rtol, _limit(rhs) // _RESTART, _RESTART)
    return x, jnp.bool(False)


def _by_normal_equations(
    system: System, rhs: Array, first: Array, settled: Array
) -> tuple[Array, Array]:
    """Slow, but it converges on indefinite and inconsistent systems. Also whether it did."""
    gradient = system.transpose(rhs)
    # The rows have norms near 1, so a gradient far below rhs is rounding.
    target = 10 * jnp.finfo(rhs.dtype).eps * jnp.maximum(norm(gradient), norm(rhs))
    target = jnp.where(first, _FIRST_SLACK * target, target)
    rtol = divide(target, norm(gradient))
    end = krylov.cg(lambda v: system.transpose(system.operator(v)), gradient, rtol, _limit(rhs))
    return end.x, norm(end.residual) <= target


class _Refinement(NamedTuple):
    answer: Answer  # its verdicts cover the corrections so far
    residual: Array  # what the next correction should remove
    settled: Array  # x is accurate in norm
    going: Array
    rounds: Array


def _refine(
    system: System,
    scales: Scales,
    rhs: Array,
    correct: Callable[[System, Array, Array, Array], tuple[Array, Array]],
) -> Answer:
    """Iterative refinement: first until x is accurate in norm, then until each row holds.

    No scaling of the matrix can weigh parts of a system that are hardly coupled, so a norm may
    overlook some. Later rounds therefore solve only for the rows that miss by more than rounding.
    """
    system, rhs = system.scaled(scales), scales.rows * rhs
    eps, accuracy = float(jnp.finfo(rhs.dtype).eps), least_accuracy(rhs.dtype)
    size = max_norm(rhs)
    rhs = divide(rhs, size)
    # A row whose terms should all be zero never holds relative to them.
    negligible = eps * jnp.min(jnp.where(rhs == 0, 1, jnp.abs(rhs))) / scales.spread

    def improve(state: _Refinement) -> _Refinement:
        (x, solved, least_squares), first = state.answer, state.rounds == 0
        length = max_norm(state.residual)
        unit = divide(state.residual, length)  # Squared norms must not overflow or vanish.
        move, converged = correct(system, unit, first, state.settled)
        removed = norm(unit - system.operator(move)) <= _LEFT_OVER * norm(unit)
        slight = length * max_norm(move) <= accuracy * max_norm(x)
        solved = solved & removed & (slight | ~state.settled)
        least_squares = least_squares & converged & (slight | first)

        x = x + length * move
        residual = rhs - system.operator(x)
        settled = state.settled | slight | (norm(residual) <= eps**0.75 * norm(rhs))
        terms = equilibration.row_norms(system.operator, x) + jnp.abs(rhs) + negligible
        residual = jnp.where(settled & (jnp.abs(residual) <= eps ** (2 / 3) * terms), 0, residual)
        gaining = ~state.settled | (max_norm(residual) < _LEFT_OVER * length)
        going = (solved | least_squares & ~settled) & gaining & (~settled | jnp.any(residual != 0))
        answer = Answer(x, solved, least_squares)
        return _Refinement(answer, residual, settled, going, state.rounds + 1)

    yes = jnp.bool(True)
    start = _Refinement(Answer(jnp.zeros_like(rhs), yes, yes), rhs, ~yes, yes, jnp.int32(0))
    end = control.while_loop(lambda s: s.going & (s.rounds < _MOST_ROUNDS), improve, start)
    x, solved, least_squares = end.answer
    return Answer(size * x * scales.columns, solved & end.settled, least_squares & end.settled)
