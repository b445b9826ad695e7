"""Square systems in any units, known only through products, with a verdict on each solution."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control, static
from jaxopt_lite.linalg import equilibration
from jaxopt_lite.linalg.dense import inverse
from jaxopt_lite.linalg.dense.matrix import Dense, materialise
from jaxopt_lite.linalg.equilibration import Scales
from jaxopt_lite.linalg.iterative import krylov
from jaxopt_lite.linalg.products import Map, divide, max_norm, norm
from jaxopt_lite.linalg.system import Checked, Operator, least_accuracy

# Up to this order, a system that the Krylov methods leave unsolved is formed after all.
_FORMED_ORDER = 4096
# Sweeps of equilibration: at first, and before a system is taken for singular.
_FIRST_SWEEPS, _MOST_SWEEPS = 24, 160
# Each refinement gains half the digits, so these span any units that fit the dtype.
_MOST_ROUNDS = 10
# A correction counts if it removes all but this share of its residual; one that only measures
# the error aims at a third of that.
_REDUCTION = 0.1
_RESTART = 30
# The normal equations are first solved this much more loosely. Where closing that slack moves x,
# small singular values shade into zero, and no least-squares solution can be trusted.
_FIRST_SLACK = 10.0


class CheckedKrylov(Checked):
    """`matrix` is equilibrated from its products. There are no factors."""

    factors: None  # type: ignore[assignment]
    scales: Scales
    zero_columns: Array
    rows: Map  # y ↦ Aᵀy for the first A, since every function has reverse mode
    symmetric: bool = static(default=False)
    transposed: bool = static(default=False)

    @classmethod
    def of(cls, matrix: Operator, rows: Map, like: Array, symmetric: bool) -> Self:
        scales, zero_columns = equilibration.by_probes(
            matrix.matvec, rows, like, symmetric, _FIRST_SWEEPS, lazy=True
        )
        return cls(matrix, None, scales, zero_columns, rows, symmetric)

    @property
    def T(self) -> Self:
        matrix = self.matrix.replace(function=self.matrix.rmatvec, transpose=self.matrix.matvec)
        return self.replace(matrix=matrix, scales=self.scales.T, transposed=not self.transposed)

    def solve(self, rhs: Array, refinements: int = 0) -> Array:
        solution = self._iterate(rhs)

        def fall_back(_: Array) -> Array:
            if rhs.size > _FORMED_ORDER:
                return self._rescale_and_retry(rhs, solution)
            solve = inverse.sequential(functools.partial(_solve_formed, transposed=self.transposed))
            return solve((self.rows, self.scales.rows), jnp.where(solution.solved, 0, rhs))

        return control.when(~solution.solved, fall_back, solution.x)

    def _iterate(self, rhs: Array) -> "_Solution":
        """By conjugate gradients or GMRES; if they fail, by the normal equations."""

        def attempt(count: Array, last: _Solution) -> _Solution:
            direct = count == 0

            def correct(system: Operator, residual: Array, *stage: Array) -> tuple[Array, Array]:
                found = control.when(
                    direct,
                    lambda _: _by_krylov(system, self.symmetric, residual, *stage),
                    (jnp.zeros_like(residual), no),
                )
                return control.when(
                    ~direct, lambda _: _by_normal_equations(system, residual, *stage), found
                )

            return control.when(
                ~last.solved, lambda _: _refine(self.matrix, self.scales, rhs, correct), last
            )

        no = jnp.bool(False)
        return control.fori_loop(0, 2, attempt, _Solution(jnp.zeros_like(rhs), no, no))

    def _rescale_and_retry(self, rhs: Array, first: "_Solution") -> Array:
        """For a system that is still unsolved: is it singular, or only badly scaled?"""
        products = self.matrix.matvec, self.matrix.rmatvec
        scales, _ = equilibration.by_probes(*products, rhs, self.symmetric, _MOST_SWEEPS, False)
        second = _refine(self.matrix, scales, rhs, _by_normal_equations)
        singular = first.least_squares & second.least_squares
        return jnp.where(second.solved, second.x, jnp.where(singular, first.x, jnp.nan))


class _Solution(NamedTuple):
    x: Array
    solved: Array
    least_squares: Array  # x is a least-squares solution, whether or not it leaves a residual


def _solve_formed(system: tuple[Map, Array], rhs: Array, transposed: bool) -> Array:
    """Form the matrix from its transpose's products, unless every right-hand side is zero."""

    def solve_all(rhs: Array) -> Array:
        matrix = materialise(*system)
        found = inverse.CheckedInverse(Dense(matrix), inverse.invert_by_lapack(matrix), None)
        return jnp.vectorize((found.T if transposed else found).solve, signature="(n)->(n)")(rhs)

    return control.when(jnp.any(rhs != 0), solve_all, rhs)


def _most_products(rhs: Array) -> int:
    return 10 * rhs.size + 100


def _by_krylov(
    system: Operator, symmetric: bool, rhs: Array, first: Array, accurate: Array
) -> tuple[Array, Array]:
    """A correction; it is never known to be a least-squares solution."""
    eps = jnp.finfo(rhs.dtype).eps
    rtol = jnp.where(first, 10 * eps, jnp.where(accurate, eps**0.5, _REDUCTION / 3))
    rtol = rtol.astype(rhs.dtype)
    if symmetric:
        x = krylov.cg(system.matvec, rhs, rtol, _most_products(rhs)).x
    else:
        x = krylov.gmres(system.matvec, rhs, rtol, _most_products(rhs) // _RESTART, _RESTART)
    return x, jnp.bool(False)


def _by_normal_equations(
    system: Operator, rhs: Array, first: Array, accurate: Array
) -> tuple[Array, Array]:
    """Slow, but it converges on indefinite and inconsistent systems. Also whether it did."""
    gradient = system.rmatvec(rhs)
    # The rows have norms near 1, so a gradient far below rhs is rounding.
    target = 10 * jnp.finfo(rhs.dtype).eps * jnp.maximum(norm(gradient), norm(rhs))
    target = jnp.where(first, _FIRST_SLACK * target, target)
    rtol = divide(target, norm(gradient))
    end = krylov.cg(lambda v: system.rmatvec(system.matvec(v)), gradient, rtol, _most_products(rhs))
    return end.x, norm(end.residual) <= target


class _Refinement(NamedTuple):
    solution: _Solution  # its verdicts cover the corrections so far
    residual: Array  # what the next correction should remove
    accurate: Array  # x is accurate in norm
    running: Array
    rounds: Array


def _refine(
    system: Operator,
    scales: Scales,
    rhs: Array,
    correct: Callable[[Operator, Array, Array, Array], tuple[Array, Array]],
) -> _Solution:
    """Iterative refinement: first until x is accurate in norm, then until each row holds.

    No scaling of the matrix can weigh parts of a system that are hardly coupled, so a norm may
    overlook some. Later rounds therefore solve only for the rows that miss by more than rounding.
    """
    system, rhs = system.scaled(*scales), scales.rows * rhs
    eps, accuracy = float(jnp.finfo(rhs.dtype).eps), least_accuracy(rhs.dtype)
    size = max_norm(rhs)
    rhs = divide(rhs, size)
    # A row whose terms should all be zero never holds relative to them.
    negligible = eps * jnp.min(jnp.where(rhs == 0, 1, jnp.abs(rhs))) / scales.spread

    def improve(state: _Refinement) -> _Refinement:
        (x, solved, least_squares), first = state.solution, state.rounds == 0
        length = max_norm(state.residual)
        unit = divide(state.residual, length)  # Squared norms must not overflow or vanish.
        correction, converged = correct(system, unit, first, state.accurate)
        removed = norm(unit - system.matvec(correction)) <= _REDUCTION * norm(unit)
        small_step = length * max_norm(correction) <= accuracy * max_norm(x)
        solved = solved & removed & (small_step | ~state.accurate)
        least_squares = least_squares & converged & (small_step | first)

        x = x + length * correction
        residual = rhs - system.matvec(x)
        accurate = state.accurate | small_step | (norm(residual) <= eps**0.75 * norm(rhs))
        terms = equilibration.row_norms(system.matvec, x) + jnp.abs(rhs) + negligible
        residual = jnp.where(accurate & (jnp.abs(residual) <= eps ** (2 / 3) * terms), 0, residual)
        improving = ~state.accurate | (max_norm(residual) < _REDUCTION * length)
        running = (solved | least_squares & ~accurate) & improving
        running &= ~accurate | jnp.any(residual != 0)
        solution = _Solution(x, solved, least_squares)
        return _Refinement(solution, residual, accurate, running, state.rounds + 1)

    yes = jnp.bool(True)
    start = _Refinement(_Solution(jnp.zeros_like(rhs), yes, yes), rhs, ~yes, yes, jnp.int32(0))
    end = control.while_loop(lambda s: s.running & (s.rounds < _MOST_ROUNDS), improve, start)
    x, solved, least_squares = end.solution
    return _Solution(size * x * scales.columns, solved & end.accurate, least_squares & end.accurate)
