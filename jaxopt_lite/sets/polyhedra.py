"""Affine sets and polyhedra. Their matrices act on all entries of x, flattened in order."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxopt_lite.core.broadcast import broadcast_like, everywhere, inexact
from jaxopt_lite.core.control import select, while_loop
from jaxopt_lite.core.struct import PyTree
from jaxopt_lite.sets.base import Requirements, Set, finite
from jaxopt_lite.sets.vectors import (
    flatten,
    matrix_like,
    nonzero,
    norm,
    require_real,
    rounding,
    with_value,
)

# The active-set method adds each row about once; far more rounds than that means cycling.
_ROUNDS_PER_ROW = 20
# An error of this many roundings is more than a well-posed projection gathers.
_MARGIN = 100


def _unit_rows(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The same constraints with rows of length one; those with an infinite side become 0 ≤ 1."""
    absent = right == jnp.inf
    length = nonzero(norm(lax.stop_gradient(matrix), axis=1))
    matrix = jnp.where(absent[:, None], 0, matrix / length)
    return matrix, jnp.where(absent, 1, right / length[:, 0])


def _pseudoinverse(matrix: Array) -> Array:
    return jnp.linalg.pinv(matrix, rtol=rounding(matrix) * max(matrix.shape) ** 0.5)


def _onto_affine(x: Array, A: Array, b: Array) -> Array:
    inverse = _pseudoinverse(A)
    x = x - inverse @ (A @ x - b)
    # Once more, to remove what a far x loses to cancellation.
    return x - lax.stop_gradient(inverse @ (A @ x - b))


class _Search(NamedTuple):
    z: Array  # the projection onto the active rows, moved part of the way to the entering row
    active: Array  # indices of independent rows, first; then the number of rows, as padding
    multipliers: Array  # one for each entry of `active`
    entering: Array  # the violated row being added, or -1
    entering_multiplier: Array
    implied: Array  # rows that follow from the active ones, up to rounding
    rounds_left: Array  # -1 once the set has proved empty


def _search(x: Array, G: Array, h: Array) -> tuple[Array, Array]:
    """The projection of x onto Gz ≤ h, or NaN if there is none, and the rows tight there."""
    rows, slots = len(h), jnp.arange(min(G.shape))
    tiny = rounding(x) * x.size**0.5

    def noise(z: Array) -> Array:
        return rounding(x) * (norm(x) + norm(z) + jnp.abs(h))

    def is_active(s: _Search) -> Array:
        return jnp.any(s.active[:, None] == jnp.arange(rows), axis=0)

    def violations(s: _Search) -> Array:
        return jnp.where(is_active(s) | s.implied, 0, G @ s.z - h - noise(s.z))

    def unfinished(s: _Search) -> Array:
        return (s.entering >= 0) | jnp.any(violations(s) > 0)

    def advance(s: _Search) -> _Search:
        row = jnp.where(s.entering >= 0, s.entering, jnp.argmax(violations(s)))
        used = s.active < rows
        basis, triangle = jnp.linalg.qr(G.at[s.active].get(mode="fill", fill_value=0).T)
        basis = jnp.where(used, basis, 0)
        along = G[row] @ basis
        direction = G[row] - basis @ along
        direction -= basis @ (direction @ basis)
        rates = solve_triangular(triangle + jnp.diag(~used), along)
        growth = 1 + jnp.sum(jnp.abs(rates))
        dependent = jnp.linalg.norm(direction) <= tiny * growth
        violation = G[row] @ s.z - h[row]

        # Move until the row is met, or an active row's multiplier falls to zero.
        full = jnp.where(dependent, jnp.inf, violation / (direction @ direction))
        limits = jnp.where(rates > tiny, s.multipliers / rates, jnp.inf)
        step = jnp.minimum(full, jnp.min(limits))
        multipliers = jnp.maximum(s.multipliers - step * rates, 0)
        gained = s.entering_multiplier + step
        s = s._replace(rounds_left=s.rounds_left - 1)
        moved = s._replace(z=s.z - jnp.where(dependent, 0, step * direction))
        new = slots == jnp.sum(used)
        added = moved._replace(
            active=jnp.where(new, row, s.active),
            multipliers=jnp.where(new, gained, multipliers),
            entering=jnp.full_like(row, -1),
            entering_multiplier=jnp.zeros_like(gained),
        )
        others = slots + (slots >= jnp.argmin(limits))
        dropped = moved._replace(
            active=s.active.at[others].get(mode="fill", fill_value=rows),
            multipliers=multipliers.at[others].get(mode="fill", fill_value=0),
            entering=row,
            entering_multiplier=gained,
            implied=jnp.zeros_like(s.implied),
        )
        empty = s._replace(rounds_left=jnp.full_like(s.rounds_left, -1))
        outcome = select(step < jnp.inf, select(step == full, added, dropped), empty)
        implied = dependent & (s.entering < 0) & (violation <= growth * noise(s.z)[row])
        return select(implied, s._replace(implied=s.implied.at[row].set(True)), outcome)

    zeros = jnp.zeros(len(slots), x.dtype)
    start = _Search(
        z=x,
        active=jnp.full_like(slots, rows),
        multipliers=zeros,
        entering=jnp.full_like(slots[0], -1),
        entering_multiplier=zeros[0],
        implied=jnp.zeros(rows, bool),
        rounds_left=jnp.asarray(_ROUNDS_PER_ROW * rows),
    )
    end = while_loop(lambda s: unfinished(s) & (s.rounds_left > 0), advance, start)
    found = (end.rounds_left >= 0) & ~unfinished(end)
    # Rows that merely touch count too: a pair of them may be an equality in disguise.
    return jnp.where(found, end.z, jnp.nan), is_active(end) | (G @ end.z >= h)


@jax.jit
def _onto_polyhedron(x: Array, G: Array, h: Array, A: Array, b: Array) -> Array:
    """The projection, or NaN if the set is empty."""
    (G, h), (A, b) = _unit_rows(G, h), _unit_rows(A, b)

    def slack(z: Array) -> Array:
        return _MARGIN * rounding(x) * (norm(x) + norm(z))

    if len(h):
        point, normals, limits, plane, level = lax.stop_gradient((x, G, h, A, b))
        if len(b):  # Search within the affine set.
            inverse = _pseudoinverse(plane)
            across = normals @ inverse
            point = point - inverse @ (plane @ point - level)
            normals, limits = normals - across @ plane, limits - across @ level
            # A row that is constant on the affine set is left to the check at the end.
            constant = norm(normals, axis=1) <= rounding(x) * (x.size + norm(across, axis=1))
            normals, limits = jnp.where(constant, 0, normals), jnp.where(constant[:, 0], 1, limits)
        found, tight = _search(point, normals, limits)
        rows = jnp.concatenate([A, jnp.where(tight[:, None], G, 0)])
        right = jnp.concatenate([b, jnp.where(tight, h, 0)])
        z = _onto_affine(x, rows, right)
        # This polishes the point found, unless nearly parallel rows make it slide away.
        z = with_value(z, jnp.where(norm(z - found) <= slack(found), z, found))
    else:
        z = _onto_affine(x, A, b)
    misses = jnp.concatenate([G @ z - h, jnp.abs(A @ z - b)])
    return jnp.where(jnp.all(misses <= slack(z)), z, jnp.nan)


class _Linear(Set):
    def _constraints(self) -> tuple[Any, Any, Any, Any]:
        raise NotImplementedError

    def _project(self, flat: Array) -> Array:
        def rows(matrix: Any, right: Any, names: str) -> tuple[Array, Array]:
            if matrix is None:
                return jnp.zeros((0, flat.size), flat.dtype), jnp.zeros(0, flat.dtype)
            matrix = matrix_like(matrix, flat, names[0])
            if jnp.asarray(right).size not in (1, len(matrix)):
                raise ValueError(
                    f"{names[0]} has {len(matrix)} rows but {names[1]} has shape "
                    f"{jnp.asarray(right).shape}; it must be ({len(matrix)},)."
                )
            return matrix, broadcast_like(right, matrix[:, 0], names[1])

        G, h, A, b = self._constraints()
        data = (*rows(G, h, "Gh"), *rows(A, b, "Ab"))
        return _onto_polyhedron(flat, *data) if len(data[1]) + len(data[3]) else flat

    def requirements(self) -> Requirements:
        G, h, A, b = self._constraints()
        if (G is None) != (h is None) or (A is None) != (b is None):
            raise ValueError(f"{type(self).__name__}: give G together with h, and A with b.")
        checks = finite(G=G, A=A, b=b)
        checks["h must not hold -inf or NaN."] = everywhere(lambda v: v > -jnp.inf, h)
        if given := [inexact(value) for value in (G, A, h, b) if value is not None]:
            # The coarsest precision given decides what counts as rounding.
            dtype = min((value.dtype for value in given), key=lambda kind: kind.itemsize)
            origin = jnp.zeros(jnp.atleast_2d(given[0]).shape[1], dtype)
            nearest = lax.stop_gradient(self)._project(origin)
            checks["the set is empty: no point meets all constraints."] = ~jnp.isnan(nearest).any()
        return checks

    def project(self, x: PyTree) -> PyTree:
        require_real(x, self)
        flat, restore = flatten(x)
        return restore(self._project(flat))


class affine(_Linear):
    """The affine set Ax = b. Rows may be dependent, if they agree.

    Examples:
        >>> print(jl.sets.affine([[1.0, 1.0]], [1.0]).project(jnp.array([2.0, 2.0])).round(2))
        [0.5 0.5]
    """

    A: Array
    b: Array

    def _constraints(self) -> tuple[Any, Any, Any, Any]:
        return None, None, self.A, self.b


class polyhedron(_Linear):
    """The polyhedron Gx ≤ h, Ax = b. Either pair may be left out, and h may hold `inf`.

    Each projection runs a dual active-set method with one QR factorisation a round, which suits
    up to about a hundred variables. For more, give the constraints to `solve_qp` or `minimize`.

    Examples:
        >>> corner = jl.sets.polyhedron([[1.0, 1.0], [1.0, -1.0]], [1.5, 0.5])
        >>> print(corner.project(jnp.array([4.0, 0.0])).round(2))
        [1.  0.5]

    References:
        Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex
        quadratic programs", 1983.
    """

    G: Array | None = None
    h: Array | None = None
    A: Array | None = None
    b: Array | None = None

    def _constraints(self) -> tuple[Any, Any, Any, Any]:
        return self.G, self.h, self.A, self.b
