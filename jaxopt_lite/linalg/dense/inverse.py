"""Dense square systems in any units, which may be singular. They are solved, or the result is NaN.

Nothing here has a derivative: it is meant for the inside of `lax.custom_linear_solve`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_lite.core import PyTree, control, defaults
from jaxopt_lite.linalg import equilibration
from jaxopt_lite.linalg.dense import lu
from jaxopt_lite.linalg.equilibration import Scales
from jaxopt_lite.linalg.products import divide, matmul, matvec, max_norm, or_one
from jaxopt_lite.linalg.system import Checked, Fuser, Result, least_accuracy

# Up to this order, inverting a batch of matrices in one kernel beats LAPACK.
_FUSED_ORDER = 32
_REFINEMENTS = 2
# The first step of a power iteration only finds the units; the others measure.
_POWER_STEPS = 3
# A pseudoinverse stays in the user's units unless they cost this factor in conditioning.
_TOLERATED_LOSS = 100.0


class Inverse(NamedTuple):
    inverse: Array  # or the pseudoinverse; NaN if neither can be trusted
    scales: Scales  # under which it was found
    regular: Array

    def solve(self, rhs: Array) -> Array:
        return matvec(self.inverse, rhs)


class CheckedInverse(Checked):
    factors: Inverse

    @property
    def T(self) -> Self:
        inverse, scales, regular = self.factors
        transposed = self.matrix.replace(array=self.matrix.dense().T)
        return self.replace(matrix=transposed, factors=Inverse(inverse.T, scales.T, regular))

    def solve(self, rhs: Array, refinements: int = _REFINEMENTS) -> Array:
        x, (rows, columns) = super().solve(rhs, refinements), self.factors.scales
        allowed = least_accuracy(x.dtype) ** 2 * (jnp.abs(x / columns) + jnp.abs(rows * rhs))
        solved = jnp.sum(allowed - jnp.abs(rows * self.residual(x, rhs))) >= 0
        # Only a singular system may keep a residual.
        return jnp.where(solved | ~self.factors.regular, x, jnp.nan)


def invert(matrix: Array, fuse: Fuser) -> Inverse:
    if len(matrix) > _FUSED_ORDER:
        return sequential(invert_by_lapack)(matrix)
    found = fuse(lambda: _invert_quickly(matrix))
    return control.when(~found.regular, functools.partial(_decompose_if_singular, matrix), found)


def _invert_quickly(matrix: Array) -> Inverse:
    """Without LAPACK. Unless the matrix proves `regular` this way, `decompose` must decide."""
    scales, identity = equilibration.by_maxima(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    inverse = jax.vmap(lu.factorise(scales.apply(matrix)).solve, out_axes=1)(identity)
    error = jnp.max(jnp.abs(inverse)) * _cutoff(matrix)
    return Inverse(scales.T.apply(inverse), scales, error < least_accuracy(matrix.dtype) / 2)


def invert_by_lapack(matrix: Array) -> Inverse:
    """By LU: after a quick equilibration, then if need be a sure one; or else by `decompose`."""
    accuracy = least_accuracy(matrix.dtype)

    def attempt(carry: tuple[Inverse, Array, Array]) -> tuple[Inverse, Array, Array]:
        last, _, count = carry
        scales = control.when(count > 0, lambda _: equilibration.by_means(matrix), last.scales)
        scaled = scales.apply(matrix)
        inverse = jnp.linalg.inv(scaled)
        error = _error(scaled, inverse)
        found = Inverse(scales.T.apply(inverse), scales, error < accuracy)
        return control.select(last.regular & ~found.regular, last, found), error, count + 1

    blank = Inverse(matrix, equilibration.by_maxima(matrix), jnp.bool(False))
    start = blank, jnp.ones((), matrix.dtype), jnp.int32(0)
    found = control.while_loop(lambda c: ~(c[1] < accuracy**2) & (c[2] < 2), attempt, start)[0]
    return control.when(~found.regular, lambda found: decompose(matrix, found.scales), found)


def _error(matrix: Array, inverse: Array) -> Array:
    """The error of a refined solution, from two spectral radii that no scaling changes.

    That of I − XA is the rate at which refinement converges. That of X²A², with the squares taken
    by entries, is the factor by which the variance of roundings in A grows: the square of
    Bauer's condition number, in the mean.
    """

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        error, variance = carry[:2]
        error -= matvec(inverse, matvec(matrix, error))
        grown = matvec(inverse**2, matvec(matrix**2, variance))
        rate, growth = max_norm(error), jnp.max(divide(grown, variance))
        return divide(error, rate), grown / jnp.max(grown), rate, growth

    ones = jnp.ones_like(matrix[0])
    start: tuple[Array, ...] = equilibration.probe(ones), ones, ones[0], ones[0]
    _, _, rate, growth = control.fori_loop(0, _POWER_STEPS, step, start)
    return jnp.maximum(rate**2, jnp.finfo(matrix.dtype).eps * jnp.sqrt(growth))


class _Decomposition(NamedTuple):
    found: Inverse
    rank: Array
    least: Array  # of the singular values that count, over the largest


def decompose(matrix: Array, scales: Scales) -> Inverse:
    """By the SVD. The rank shows under `scales`, but the least norm is that of the user's units.

    A singular matrix has a gap between its singular values and those that stand for zero. With
    none it is merely too ill-conditioned, and any cutoff would give a wrong solution.
    """
    eps = float(jnp.finfo(matrix.dtype).eps)
    finite = jnp.all(jnp.isfinite(matrix))  # On any other, LAPACK may never end.

    def attempt(count: Array, best: _Decomposition) -> _Decomposition:
        used = jax.tree.map(lambda scale: jnp.where(count == 0, scale, 1), scales)
        left, values, right = jnp.linalg.svd(jnp.where(finite, used.apply(matrix), 0))
        shares = values / or_one(values[0])
        kept = shares > _cutoff(matrix)
        inverse = matmul(right.T * jnp.where(kept, 1 / values, 0), left.T)
        # At an inexact solution, a zero may be as large as the solver's tolerance.
        above = jnp.pad(shares[:-1], (1, 0), constant_values=1)
        gap = jnp.any((shares < eps**0.4) & (jnp.maximum(shares, eps) < eps ** (1 / 3) * above))
        regular = kept[-1] & (eps < least_accuracy(matrix.dtype) * shares[-1])
        inverse = jnp.where(finite & (regular | gap), used.T.apply(inverse), jnp.nan)
        found = _Decomposition(
            Inverse(inverse, used, regular),
            jnp.sum(kept, dtype=jnp.int32),
            jnp.min(jnp.where(kept, shares, 1)),
        )
        as_good = (found.rank >= best.rank) & (_TOLERATED_LOSS * found.least >= best.least)
        return control.select((count == 0) | as_good & gap & ~best.found.regular, found, best)

    blank = _Decomposition(Inverse(matrix, scales, jnp.bool(False)), jnp.int32(0), matrix[0, 0])
    return control.fori_loop(0, 2, attempt, blank).found


def _cutoff(matrix: Array) -> float:
    """Elimination leaves a few roundings for each row in a value that should be zero."""
    return 4 * len(matrix) ** 0.5 * float(jnp.finfo(matrix.dtype).eps)


def sequential(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function(system, *rest)`, which under `vmap` takes one system at a time.

    That bounds the memory, and only the systems that need a costly branch take it. Besides, batched
    LAPACK calls that run side by side on a CPU can use up the threads that they wait for, and
    hang. Where only the `rest` is batched, `function` gets it with more leading axes.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @defaults()
    def batch(size: int, batched: list[PyTree], *inputs: PyTree) -> tuple[Result, PyTree]:
        leaves, structure = jax.tree.flatten(inputs)
        rows = {i: leaves[i] for i, has in enumerate(jax.tree.leaves(batched)) if has}

        def one(row: dict[int, Array]) -> Result:
            parts = [row.get(i, leaf) for i, leaf in enumerate(leaves)]
            return wrapped(*jax.tree.unflatten(structure, parts))

        result = lax.map(one, rows) if any(jax.tree.leaves(batched[0])) else wrapped(*inputs)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


@sequential
def _decompose_if_singular(matrix: Array, found: Inverse) -> Inverse:
    return control.when(
        ~found.regular, lambda _: decompose(matrix, equilibration.by_means(matrix)), found
    )
