"""The simplex method of Nelder and Mead, one evaluation at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, Status, control, first_status, require, static
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import max_norm, or_one
from jaxopt_lite.problems.minimization.form import Minimization, Sampled

_REFLECT, _EXPAND, _CONTRACT_OUTSIDE, _CONTRACT_INSIDE = range(4)


class Simplex(NamedTuple):
    vertices: Array  # as rows; between steps the first is the best
    values: Array  # infinite where the function is not finite
    unknown: Array  # how many of the last rows still need their value


class NelderMeadState(NamedTuple):
    point: Sampled
    simplex: Simplex
    move: Array  # the next to try, once all values are known
    reflected: Array  # the value at this step's reflection
    origin: Sampled  # where the simplex was last built
    flat: Array  # no value since then has differed from that of `origin`
    start: Array  # the magnitude of each entry of the start
    searching: Array
    status: Array


class NelderMead(Method):
    """Move the worst of n + 1 points through the others. It never calls for a gradient.

    A simplex can collapse far from any minimum, so it is then rebuilt at its best point.
    `optimality` is the larger of its width and the distance over which it has found lower values
    since it was last built, both relative to x. Success thus means that a fresh search found
    nothing better farther than `tol` away. It is evidence of a local minimum, not a proof; a
    function that looks constant ends as `STALLED`. It suits up to about ten variables.

    Attributes:
        simplex_size: The edges of a new simplex, relative to x.
        adaptive: Fit the coefficients to n (Gao and Han), instead of the classical 2, ½ and ½.

    Examples:
        >>> solution = jl.minimize(lambda x: jnp.abs(x - 1), 0.0, method=jl.nelder_mead())
        >>> print(solution.x.round(3), solution.success)
        1.0 True

    References:
        Nelder and Mead, "A simplex method for function minimization", 1965. Gao and Han,
        "Implementing the Nelder-Mead simplex algorithm with adaptive parameters", 2012.
    """

    name = "nelder_mead"
    when_too_large = "lbfgs"
    max_steps = 50_000
    # A confirming search sets no new low, so the method judges stalls itself.
    patience = 10**9

    simplex_size: Scalar = 0.1
    adaptive: bool = static(default=True)

    def __post_init__(self) -> None:
        require(self.simplex_size > 0, f"simplex_size is {self.simplex_size}; it must be positive.")

    def start(self, problem: Minimization, guess: Array) -> NelderMeadState:
        value = problem.value(guess)
        one, start = jnp.ones_like(value), jnp.abs(guess)
        point = Sampled(guess, value, one, one)
        simplex, yes = self._build(point, start), jnp.bool(True)
        return NelderMeadState(
            point, simplex, jnp.int32(_REFLECT), value, point, yes, start, ~yes, first_status()
        )

    def _build(self, point: Sampled, start: Array) -> Simplex:
        n = point.x.size
        edges = self.simplex_size * _scale(point.x, start) * jnp.eye(n + 1, n, -1, point.x.dtype)
        return Simplex(point.x + edges, jnp.full(n + 1, point.value), jnp.int32(n))

    def step(self, problem: Minimization, state: NelderMeadState) -> NelderMeadState:
        (vertices, values, unknown), move, n = state.simplex, state.move, problem.size
        order = max(n, 2) if self.adaptive else 2
        expand, contract, shrink = 1 + 2 / order, 0.75 - 0.5 / order, 1 - 1 / order
        rows, filling = jnp.arange(n + 1), unknown > 0
        row = jnp.where(filling, n + 1 - unknown, 1 + jnp.argmax(values[1:]))
        chosen, edges = rows == row, vertices - vertices[0]
        centroid = jnp.sum(jnp.where(chosen[:, None], 0, edges), axis=0) / n

        def along(coefficient: Array | float) -> Array:
            return vertices[0] + (centroid + coefficient * (centroid - edges[row]))

        coefficients = jnp.array([1, expand, contract, -contract], problem.dtype)
        x = jnp.where(filling, vertices[row], along(coefficients[move]))
        value = problem.value(x)
        value = jnp.where(jnp.isfinite(value), value, jnp.inf)
        flat = state.flat & (value == state.origin.value)

        reflecting, worst = ~filling & (move == _REFLECT), values[row]
        following = jnp.where(value < worst, _CONTRACT_OUTSIDE, _CONTRACT_INSIDE)
        following = jnp.where(value < jnp.max(jnp.where(chosen, -jnp.inf, values)), 0, following)
        following = jnp.where(reflecting, jnp.where(value < values[0], _EXPAND, following), 0)
        shrinks = (move == _CONTRACT_OUTSIDE) & (value > state.reflected)
        shrinks |= (move == _CONTRACT_INSIDE) & (value >= worst)
        expansion_failed = (move == _EXPAND) & (value >= state.reflected)
        x, kept = control.select(expansion_failed, (along(1), state.reflected), (x, value))

        chosen &= following == _REFLECT
        simplex = Simplex(
            jnp.where(chosen[:, None], x, vertices),
            jnp.where(chosen, kept, values),
            unknown - filling,
        )
        shrunk = Simplex(vertices[0] + shrink * edges, values, jnp.int32(n))
        simplex = control.select(shrinks, shrunk, simplex)
        state = state._replace(
            simplex=simplex,
            move=following.astype(jnp.int32),
            reflected=value,
            flat=flat,
            searching=(following != _REFLECT) | (simplex.unknown > 0),
        )
        return control.select(state.searching, state, self._finish_step(problem, state))

    def _finish_step(self, problem: Minimization, state: NelderMeadState) -> NelderMeadState:
        """Put the best vertex first, and rebuild a simplex that has collapsed at a new place."""
        (vertices, values, unknown), origin = state.simplex, state.origin
        rows, best = jnp.arange(problem.size + 1), jnp.argmin(values)
        order = jnp.where(rows == 0, best, jnp.where(rows == best, 0, rows))
        vertices, values = vertices[order], values[order]

        x, value, scale = vertices[0], values[0], _scale(vertices[0], state.start)
        # A variable that started far below the others is taken to be in units of its own.
        own = jnp.where(state.start > 0, jnp.maximum(state.start, jnp.abs(x)), scale)
        diameter = max_norm((vertices - x) / jnp.minimum(scale, own))
        improved = value < origin.value - 4 * problem.eps * jnp.abs(origin.value)
        distance = jnp.where(improved, max_norm((x - origin.x) / scale), state.flat)
        point = Sampled(x, value, diameter, distance)

        # Rounding keeps a simplex from shrinking much below this.
        finest = max(problem.size, 2) * problem.eps
        collapsed = max(problem.default_tol / 10, finest)
        rebuild = improved & (diameter <= collapsed) & (distance > collapsed)
        simplex, origin, flat = control.select(
            rebuild,
            (self._build(point, state.start), point, jnp.bool(True)),
            (Simplex(vertices, values, unknown), origin, state.flat),
        )
        far = max_norm(x) > float(jnp.finfo(x.dtype).max) ** 0.5
        status = first_status(
            (far & improved, Status.UNBOUNDED), ((diameter <= finest) & ~rebuild, Status.STALLED)
        )
        return state._replace(point=point, simplex=simplex, origin=origin, flat=flat, status=status)


def _scale(x: Array, start: Array) -> Array:
    """The size of each entry. A small one gets that of x, or of the start, up to 1."""
    own, whole = jnp.abs(x), jnp.maximum(max_norm(x), or_one(max_norm(start)))
    return jnp.maximum(own, jnp.minimum(whole, 1))


nelder_mead = NelderMead
