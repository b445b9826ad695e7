"""The projection onto Gx ≤ h and Ax = b, by the dual active-set method of Goldfarb and Idnani."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxopt_lite.core.control import select, while_loop
from jaxopt_lite.sets.arithmetic import nonzero, norm, rounding, with_value

# The active-set method adds each row about once; far more iterations than that means cycling.
_ITERATIONS_PER_ROW = 20
# An error of this many roundings is more than a well-posed projection accumulates.
_MARGIN = 100


def _unit_rows(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The same constraints with rows of length one; those with an infinite side become 0 ≤ 1."""
    absent = rhs == jnp.inf
    length = nonzero(norm(lax.stop_gradient(matrix), axis=1))
    matrix = jnp.where(absent[:, None], 0, matrix / length)
    return matrix, jnp.where(absent, 1, rhs / length[:, 0])


def _pseudoinverse(matrix: Array) -> Array:
    return jnp.linalg.pinv(matrix, rtol=rounding(matrix) * max(matrix.shape) ** 0.5)


def _onto_affine(x: Array, A: Array, b: Array) -> Array:
    inverse = _pseudoinverse(A)
    x = x - inverse @ (A @ x - b)
    # Once more, to remove what a distant x loses to cancellation.
    return x - lax.stop_gradient(inverse @ (A @ x - b))


class _State(NamedTuple):
    z: Array  # the projection onto the active rows, moved part of the way to the entering row
    active: Array  # indices of independent rows, first; then the number of rows, as padding
    multipliers: Array  # one for each entry of `active`
    entering: Array  # the violated row being added, or -1
    entering_multiplier: Array
    implied: Array  # rows that follow from the active ones, up to rounding
    iterations_left: Array  # -1 once the set has proved empty


def _dual_active_set(x: Array, G: Array, h: Array) -> tuple[Array, Array]:
    """The projection of x onto Gz ≤ h, or NaN if there is none, and the rows active there."""
    rows, slots = len(h), jnp.arange(min(G.shape))
    tiny = rounding(x) * x.size**0.5

    def rounding_error(z: Array) -> Array:
        return rounding(x) * (norm(x) + norm(z) + jnp.abs(h))

    def is_active(s: _State) -> Array:
        return jnp.any(s.active[:, None] == jnp.arange(rows), axis=0)

    def violations(s: _State) -> Array:
        return jnp.where(is_active(s) | s.implied, 0, G @ s.z - h - rounding_error(s.z))

    def unfinished(s: _State) -> Array:
        return (s.entering >= 0) | jnp.any(violations(s) > 0)

    def advance(s: _State) -> _State:
        row = jnp.where(s.entering >= 0, s.entering, jnp.argmax(violations(s)))
        used = s.active < rows
        Q, R = jnp.linalg.qr(G.at[s.active].get(mode="fill", fill_value=0).T)
        Q = jnp.where(used, Q, 0)
        along = G[row] @ Q
        direction = G[row] - Q @ along
        direction -= Q @ (direction @ Q)
        dual_direction = solve_triangular(R + jnp.diag(~used), along)
        growth = 1 + jnp.sum(jnp.abs(dual_direction))
        dependent = jnp.linalg.norm(direction) <= tiny * growth
        violation = G[row] @ s.z - h[row]

        # Move until the row is met, or an active row's multiplier falls to zero.
        full_step = jnp.where(dependent, jnp.inf, violation / (direction @ direction))
        ratios = jnp.where(dual_direction > tiny, s.multipliers / dual_direction, jnp.inf)
        step = jnp.minimum(full_step, jnp.min(ratios))
        multipliers = jnp.maximum(s.multipliers - step * dual_direction, 0)
        entering_multiplier = s.entering_multiplier + step
        s = s._replace(iterations_left=s.iterations_left - 1)
        moved = s._replace(z=s.z - jnp.where(dependent, 0, step * direction))
        new = slots == jnp.sum(used)
        added = moved._replace(
            active=jnp.where(new, row, s.active),
            multipliers=jnp.where(new, entering_multiplier, multipliers),
            entering=jnp.full_like(row, -1),
            entering_multiplier=jnp.zeros_like(entering_multiplier),
        )
        others = slots + (slots >= jnp.argmin(ratios))
        dropped = moved._replace(
            active=s.active.at[others].get(mode="fill", fill_value=rows),
            multipliers=multipliers.at[others].get(mode="fill", fill_value=0),
            entering=row,
            entering_multiplier=entering_multiplier,
            implied=jnp.zeros_like(s.implied),
        )
        empty = s._replace(iterations_left=jnp.full_like(s.iterations_left, -1))
        outcome = select(step < jnp.inf, select(step == full_step, added, dropped), empty)
        implied = dependent & (s.entering < 0) & (violation <= growth * rounding_error(s.z)[row])
        return select(implied, s._replace(implied=s.implied.at[row].set(True)), outcome)

    zeros = jnp.zeros(len(slots), x.dtype)
    start = _State(
        z=x,
        active=jnp.full_like(slots, rows),
        multipliers=zeros,
        entering=jnp.full_like(slots[0], -1),
        entering_multiplier=zeros[0],
        implied=jnp.zeros(rows, bool),
        iterations_left=jnp.asarray(_ITERATIONS_PER_ROW * rows),
    )
    end = while_loop(lambda s: unfinished(s) & (s.iterations_left > 0), advance, start)
    found = (end.iterations_left >= 0) & ~unfinished(end)
    # Weakly active rows count too: a pair of them may form an equality.
    return jnp.where(found, end.z, jnp.nan), is_active(end) | (G @ end.z >= h)


@jax.jit
def onto_polyhedron(x: Array, G: Array, h: Array, A: Array, b: Array) -> Array:
    """The projection, or NaN if the set is empty."""
    (G, h), (A, b) = _unit_rows(G, h), _unit_rows(A, b)

    def tolerance(z: Array) -> Array:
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
        found, active = _dual_active_set(point, normals, limits)
        rows = jnp.concatenate([A, jnp.where(active[:, None], G, 0)])
        rhs = jnp.concatenate([b, jnp.where(active, h, 0)])
        z = _onto_affine(x, rows, rhs)
        # This polishes the point found, unless nearly parallel rows move it far.
        z = with_value(z, jnp.where(norm(z - found) <= tolerance(found), z, found))
    else:
        z = _onto_affine(x, A, b)
    violations = jnp.concatenate([G @ z - h, jnp.abs(A @ z - b)])
    return jnp.where(jnp.all(violations <= tolerance(z)), z, jnp.nan)
