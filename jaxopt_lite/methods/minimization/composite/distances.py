"""The geometries in which a mirror method takes its steps."""

from collections.abc import Callable
from typing import Literal, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite import sets
from jaxopt_lite.core import PyTree, Struct, derived, static
from jaxopt_lite.linalg import dot
from jaxopt_lite.methods.minimization.composite.start import feasible_start, origin
from jaxopt_lite.methods.minimization.composite.step_size import ForwardBackward
from jaxopt_lite.problems.minimization.form import Minimization
from jaxopt_lite.tracing import Closure

# A multiplicative step cannot move a zero, so a start gets this much of the centre mixed in.
_CENTRE_WEIGHT = 1e-2
# Entries stay above eps to this power of the largest: too small to see, but able to grow back.
_FLOOR_EXPONENT = 1.5

_Map = Callable[[PyTree], PyTree]
Distance = Literal["euclidean", "entropy"] | tuple[_Map, _Map] | None


class Euclidean(Struct):
    """h(x) = ½‖x‖². Other geometries override its methods."""

    def interior_start(self, problem: Minimization, guess: Array) -> Array:
        """A start from which steps can reach the whole feasible set."""
        return feasible_start(problem, guess)

    def mirror(self, x: Array) -> Array:
        """∇h(x)."""
        return x

    def step(self, problem: Minimization, x: Array, gradient: Array, step_size: Array) -> Array:
        """The u that minimises t·(gradientᵀu + g(u)) + D(u, x), with D the divergence of h."""
        return problem.prox(x - step_size * gradient, step_size)

    def length_squared(self, problem: Minimization, new: Array, old: Array) -> Array:
        """D(new, old) + D(old, new)."""
        return dot(self.mirror(new) - self.mirror(old), new - old)


class Entropy(Euclidean):
    """h(x) = Σ x log x − x, on a simplex, on one along an axis, or on the orthant."""

    def interior_start(self, problem: Minimization, guess: Array) -> Array:
        x = feasible_start(problem, guess)
        centre = self._project(problem, jnp.zeros_like(x))
        return jnp.where(jnp.all(x > 0), x, x + _CENTRE_WEIGHT * (centre - x))

    def mirror(self, x: Array) -> Array:
        return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))

    def step(self, problem: Minimization, x: Array, gradient: Array, step_size: Array) -> Array:
        x = self._project(problem, self.mirror(x) - step_size * gradient)
        return jnp.maximum(x, problem.eps**_FLOOR_EXPONENT * jnp.max(x))

    def _project(self, problem: Minimization, logits: Array) -> Array:
        domain = problem.domain
        if isinstance(domain, sets.nonnegative):
            return jnp.exp(logits)
        if isinstance(domain, sets.simplex):
            return jnp.asarray(domain.total, logits.dtype) * jax.nn.softmax(logits)
        assert isinstance(domain, sets.along_axis) and isinstance(domain.set, sets.simplex)
        total, axis = domain.set.total, domain.axis

        def by_rows(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: total * jax.nn.softmax(leaf, axis), tree)

        return problem.layout.on_vectors(by_rows)(logits)


class Custom(Euclidean):
    """A user's mirror map and the Bregman projection that goes with it."""

    mirror_map: Closure
    projection: Closure

    def step(self, problem: Minimization, x: Array, gradient: Array, step_size: Array) -> Array:
        x = self.projection(self.mirror_map(x) - step_size * gradient)
        return x if problem.bounds is None else problem.bounds.clip(x)

    def length_squared(self, problem: Minimization, new: Array, old: Array) -> Array:
        # A mirror map may be infinite on the boundary, where an entry has nothing left to add.
        change = self.mirror_map(new) - self.mirror_map(old)
        return dot(jnp.where(jnp.isfinite(change), change, 0), new - old)


class Mirror(ForwardBackward):
    """Methods whose steps are measured by a Bregman divergence."""

    distance: Distance = static(default=None)
    geometry: Euclidean = derived()  # what `specialise` makes of `distance`

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.distance
        is_pair = isinstance(given, tuple) and len(given) == 2 and all(map(callable, given))
        if not is_pair and given not in (None, "euclidean", "entropy"):
            raise ValueError(
                f"distance is {given!r}; it must be 'euclidean', 'entropy' or a pair of "
                "functions (mirror_map, projection)."
            )

    def specialise(self, problem: Minimization) -> Self:
        return self.replace(distance=None, geometry=_geometry(self.distance, problem))


def _geometry(distance: Distance, problem: Minimization) -> Euclidean:
    domain = problem.domain
    if isinstance(distance, tuple):
        if problem.term is not None:
            raise ValueError("A distance of your own cannot take a prox term; use 'euclidean'.")

        def trace(function: _Map) -> Closure:
            return Closure.capture(problem.layout.on_vectors(function), origin(problem))

        return Custom(*map(trace, distance))
    inner = domain.set if isinstance(domain, sets.along_axis) else domain
    on_simplex = isinstance(inner, sets.simplex)
    if distance == "entropy" and not (on_simplex or isinstance(domain, sets.nonnegative)):
        raise ValueError(
            "distance='entropy' needs domain=jl.sets.simplex(), a simplex along_axis, or "
            f"nonnegative(), but the domain is {domain!r}. Use distance='euclidean'."
        )
    return Entropy() if distance == "entropy" or distance is None and on_simplex else Euclidean()
