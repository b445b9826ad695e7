"""Terms made from sets and from other terms."""

from jax import Array

from jaxopt_lite.core.struct import PyTree
from jaxopt_lite.prox.base import Term
from jaxopt_lite.sets.base import Requirements, Set, ordered, require_kind
from jaxopt_lite.sets.boxes import box
from jaxopt_lite.sets.vectors import zero_like


class indicator(Term):
    """A set as a term: its proximal operator is the projection.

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

    @property
    def separable(self) -> bool:
        return True

    def requirements(self) -> Requirements:
        return ordered(self.lower, self.upper)

    def value(self, x: PyTree) -> Array:
        return self.term.value(x)

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        # In one variable, a convex function is least on an interval at its clipped minimiser.
        return box().replace(lower=self.lower, upper=self.upper).project(self.term.prox(x, step))
