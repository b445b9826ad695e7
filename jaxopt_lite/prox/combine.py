"""Terms made from sets and from other terms."""

import jax
from jax import Array

from jaxopt_lite.core import PyTree, broadcast_like
from jaxopt_lite.prox.base import Term
from jaxopt_lite.sets.base import Boolean, Requirements, Set, ordered, require_kind
from jaxopt_lite.sets.boxes import box
from jaxopt_lite.sets.products import map_parts, members, parts_intersect
from jaxopt_lite.sets.vectors import coordinatewise, sum_entries, zero_like


class indicator(Term):
    """A set as a term: g is 0 on the set and ∞ elsewhere, so its prox is the projection.

    `value` is 0 everywhere, not infinite outside the set: iterates come from the projection, so
    they are feasible by construction, and testing them would only react to rounding.

    Examples:
        >>> print(jl.prox.indicator(jl.sets.nonnegative()).prox(jnp.array([-1.0, 2.0]), 1.0))
        [0. 2.]
    """

    set: Set

    def __post_init__(self) -> None:
        require_kind(self.set, Set, self)

    @property
    def separable(self) -> bool:
        return self.set.separable

    def _intersects(self, lower: PyTree, upper: PyTree) -> Boolean:
        return self.set._intersects(lower, upper)

    def value(self, x: PyTree) -> Array:
        return zero_like(x)

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        return self.set.project(x)


class bounded(Term):
    """A separable term restricted to lower ≤ x ≤ upper, with bounds as in `jl.sets.box`.

    As with `indicator`, the box adds nothing to `value`.

    Examples:
        >>> print(jl.prox.bounded(jl.prox.l1(), -1.0, 1.0).prox(jnp.array([5.0, 1.5]), 1.0))
        [1.  0.5]
    """

    term: Term
    lower: PyTree = None
    upper: PyTree = None

    def __post_init__(self) -> None:
        require_kind(self.term, Term, self)
        if not self.term.separable:
            inner = self.term.set if isinstance(self.term, indicator) else self.term
            raise ValueError(
                f"Bounds combine only with a term or set that acts on each coordinate alone, such "
                f"as l1 or elastic_net, and {type(inner).__name__} is not separable. Drop the "
                "bounds, or split the problem with solve_split."
            )
        super().__post_init__()

    separable = True

    def requirements(self) -> Requirements:
        empty = "the set is empty: the bounds exclude every point that the term or set allows."
        bounds = self.lower, self.upper
        return ordered(*bounds) | {empty: self.term._intersects(*bounds)}

    def _box(self) -> box:
        return box().replace(lower=self.lower, upper=self.upper)

    def _intersects(self, lower: PyTree, upper: PyTree) -> Boolean:
        return self._box()._intersects(lower, upper) & self.term._intersects(lower, upper)

    def value(self, x: PyTree) -> Array:
        return self.term.value(x)

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        # In one variable, a convex function is least on an interval at its clipped minimiser.
        return self._box().project(self.term.prox(x, step))


class parts(Term):
    """A different term for each part of x: g(x) = Σ gₖ(xₖ).

    Attributes:
        terms: A pytree prefix of x that holds terms, or `None` for an unpenalised part.

    Examples:
        >>> term = jl.prox.parts({"weights": jl.prox.l1(2.0), "intercept": None})
        >>> print(term.value({"weights": jnp.ones(3), "intercept": 5.0}))
        6.0
    """

    terms: PyTree

    def __post_init__(self) -> None:
        for term in members(self.terms):
            require_kind(term, Term, self)

    @property
    def separable(self) -> bool:
        return all(term.separable for term in members(self.terms))

    def _intersects(self, lower: PyTree, upper: PyTree) -> Boolean:
        return parts_intersect(self.terms, lower, upper)

    def value(self, x: PyTree) -> Array:
        values = map_parts(lambda term, v: None if term is None else term.value(v), self.terms, x)
        return zero_like(x) + sum_entries(values)

    def _conjugate_value(self, y: PyTree) -> Array:
        values = map_parts(
            lambda term, v: None if term is None else term._conjugate_value(v), self.terms, y
        )
        return zero_like(y) + sum_entries(values)

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        def apply(term: Term | None, piece: PyTree, step: PyTree = step) -> PyTree:
            return piece if term is None else term.prox(piece, step)

        if jax.tree_util.all_leaves([step]):
            return map_parts(apply, self.terms, x)
        return map_parts(apply, self.terms, x, broadcast_like(step, x, "step"))


class conjugate(Term):
    """The convex conjugate g*(y) = sup ⟨x, y⟩ − g(x) of a term g.

    By Moreau's identity, its prox at step t is y − t·prox(y/t, 1/t), with the prox of g.

    As with `indicator`, `value` is meant for points where g* is finite, such as results of `prox`.
    It is a closed form for norms and coordinatewise penalties. For other terms, your own included,
    it comes from long proximal steps on g, good to about half the digits if g is well scaled.

    Examples:
        >>> print(jl.prox.conjugate(jl.prox.l1(1.0)).prox(jnp.array([3.0, 0.5]), 1.0))
        [1.  0.5]

    References:
        Moreau, "Proximité et dualité dans un espace hilbertien", 1965.
    """

    term: Term

    def __post_init__(self) -> None:
        require_kind(self.term, Term, self)

    @property
    def separable(self) -> bool:
        return self.term.separable

    def value(self, x: PyTree) -> Array:
        return self.term._conjugate_value(x)

    def _conjugate_value(self, y: PyTree) -> Array:
        return self.term.value(y)

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        scaled = coordinatewise(lambda v, t: v / t, x, step=step)
        inner = self.term.prox(scaled, jax.tree.map(lambda t: 1 / t, step))
        # Subtracting before scaling back keeps exact zeros exact.
        rest = jax.tree.map(lambda v, p: v - p, scaled, inner)
        return coordinatewise(lambda v, t: v * t, rest, step=step)
