"""Nonnegative matrices with given row and column sums."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxopt_lite.core import PyTree, inexact
from jaxopt_lite.core.control import when, while_loop
from jaxopt_lite.linalg import dot, matvec
from jaxopt_lite.sets.arithmetic import nonzero, positive_part, rounding, with_value
from jaxopt_lite.sets.base import Requirements, Set, at_least_zero
from jaxopt_lite.sets.sections import section_shift
from jaxopt_lite.sets.vectors import coordinatewise, require_real, require_square

# Newton's method takes a few iterations for each row and column at worst.
_ITERATIONS_PER_SUM = 20
# It needs only tens of iterations while the range of x is within this many times the sums.
_EASY_RATIO = 100
# A stage that divides the sums by this starts near enough to its solution.
_CONTINUATION_FACTOR = 10


def _sums(matrix: Array) -> Array:
    return jnp.concatenate([matrix.sum(1), matrix.sum(0)])


def _sums_transpose(potentials: Array, rows: int) -> Array:
    return potentials[:rows, None] + potentials[rows:]


def _dual_hessian(support: Array) -> Array:
    """The matrix of `potentials ↦ _sums(support * _sums_transpose(potentials))`."""
    return jnp.block([[jnp.diag(support.sum(1)), support], [support.T, jnp.diag(support.sum(0))]])


def _error(y: Array, targets: Array) -> Array:
    return jnp.max(jnp.abs(_sums(positive_part(y)) - targets))


def _tolerance(targets: Array) -> Array:
    return rounding(targets) * jnp.max(targets) * len(targets) ** 0.5


def _newton(x: Array, targets: Array, radius: Array) -> Array:
    """Shift the rows and columns of x until its positive part has the target sums.

    This is a damped semismooth Newton method on the dual, for shifts of up to about `radius`.
    """
    rows, size = len(x), len(targets)

    def newton_step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, best, count = carry
        # The Hessian is singular. Damping moves a row without support by `radius` at most.
        damping = jnp.maximum(_error(y, targets) / radius, size * rounding(y))
        matrix = _dual_hessian((y > 0).astype(y.dtype)) + damping * jnp.eye(size, dtype=y.dtype)
        potentials = cho_solve(cho_factor(matrix), _sums(positive_part(y)) - targets)
        move = _sums_transpose(potentials, rows)
        length = when(
            _error(y - move, targets) > best / 2,
            lambda _: section_shift(y, move, dot(potentials, targets), 0.0, jnp.inf),
            jnp.ones_like(best),
        )
        y = y - length * move
        return y, jnp.minimum(best, _error(y, targets)), count + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        y, _, count = carry
        return (_error(y, targets) > _tolerance(targets)) & (count < _ITERATIONS_PER_SUM * size)

    return while_loop(unfinished, newton_step, (x, _error(x, targets), jnp.asarray(0)))[0]


def _continuation(x: Array, targets: Array) -> Array:
    """`_newton` by continuation: targets far smaller than x are scaled up, then down in stages."""
    x = x - x.max(1, keepdims=True)
    x = x - x.max(0)
    extent, mass = jnp.ptp(x), nonzero(jnp.max(targets))

    def stage(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y, scale = carry
        scale = jnp.maximum(scale / _CONTINUATION_FACTOR, 1)
        radius = jnp.minimum(extent + mass, _EASY_RATIO * scale * mass)
        return _newton(y, scale * targets, radius), scale

    scale = jnp.maximum(extent / (_EASY_RATIO * mass), 1)
    start = x + scale * jnp.mean(targets), _CONTINUATION_FACTOR * scale
    return while_loop(lambda carry: (carry[1] > 1) & (carry[1] < jnp.inf), stage, start)[0]


@jax.jit
@functools.partial(jnp.vectorize, signature="(m,n),(m),(n)->(m,n)")
def _onto_transport(x: Array, row_sums: Array, column_sums: Array) -> Array:
    # The totals may differ by rounding, and then no matrix would fit both.
    targets = jnp.concatenate([row_sums, column_sums * row_sums.sum() / nonzero(column_sums.sum())])
    fixed = lax.stop_gradient(targets)
    y, tolerance = _continuation(lax.stop_gradient(x), fixed), _tolerance(fixed)
    # On its support the projection is linear. Entries at rounding level are not part of it.
    support = (y > tolerance).astype(x.dtype)
    inverse = jnp.linalg.pinv(_dual_hessian(support), rtol=rounding(x), hermitian=True)
    z = support * with_value(x, y)
    z = z - support * _sums_transpose(matvec(inverse, _sums(z) - targets), len(x))
    return jnp.where(_error(y, fixed) <= 2 * tolerance, with_value(z, positive_part(y)), jnp.nan)


class transport(Set):
    """The transport polytope: matrices x ≥ 0 with the given row and column sums.

    The two must have the same total. Each leaf of x is one matrix, or a stack of them.

    Examples:
        >>> plans = jl.sets.transport([0.5, 0.5], [0.75, 0.25])
        >>> print(plans.project(jnp.eye(2)).round(2))
        [[0.5  0.  ]
         [0.25 0.25]]

    References:
        Li, Sun and Toh, "On the efficient computation of a generalized Jacobian of the projector
        over the Birkhoff polytope", 2020.
    """

    row_sums: Array
    column_sums: Array

    def requirements(self) -> Requirements:
        rows, columns = inexact(self.row_sums).sum(), inexact(self.column_sums).sum()
        tolerance = max(rounding(rows), rounding(columns)) ** 0.5 * rows
        empty = "the set is empty: row_sums and column_sums must have the same total."
        signs = at_least_zero(row_sums=self.row_sums, column_sums=self.column_sums)
        return signs | {empty: jnp.abs(rows - columns) <= tolerance}

    def project(self, x: PyTree) -> PyTree:
        def nearest(leaf: Array) -> Array:
            rows, columns = (jnp.asarray(v, leaf.dtype) for v in (self.row_sums, self.column_sums))
            if leaf.ndim < 2 or leaf.shape[-2:] != rows.shape + columns.shape:
                raise ValueError(
                    f"transport: x has shape {leaf.shape}, but row_sums and column_sums have "
                    f"shapes {rows.shape} and {columns.shape}; they must be (m, n), (m,) and (n,)."
                )
            return _onto_transport(leaf, rows, columns)

        require_real(x, self)
        return coordinatewise(nearest, x)


class birkhoff(Set):
    """The Birkhoff polytope: square matrices x ≥ 0 whose rows and columns each sum to one.

    Examples:
        >>> print(jl.sets.birkhoff().project(jnp.array([[1.0, 0.0], [0.0, 0.0]])).round(2))
        [[0.75 0.25]
         [0.25 0.75]]

    References:
        Li, Sun and Toh, "On the efficient computation of a generalized Jacobian of the projector
        over the Birkhoff polytope", 2020.
    """

    def project(self, x: PyTree) -> PyTree:
        def nearest(leaf: Array) -> Array:
            require_square(leaf, self)
            ones = jnp.ones(leaf.shape[-1], leaf.dtype)
            return _onto_transport(leaf, ones, ones)

        require_real(x, self)
        return coordinatewise(nearest, x)
