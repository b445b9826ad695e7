"""Users' own sets and terms that do not subclass ours, made into pytrees."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Layout, PyTree, UserValue
from jaxopt_lite.prox import Term
from jaxopt_lite.sets import Set
from jaxopt_lite.tracing import Closure


class _TracedSet(Set):
    projection: Closure

    def project(self, x: PyTree) -> PyTree:
        return self.projection(x)


class _TracedTerm(Term):
    traced_value: Closure
    traced_prox: Closure
    one: Array

    def value(self, x: PyTree) -> Array:
        return self.traced_value(x)

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        return self.traced_prox(x, self.one * step)


def as_set(domain: UserValue, x0: PyTree) -> Set | None:
    if domain is None or isinstance(domain, Set):
        return domain
    _require_methods(domain, "domain", ["project"], "jl.sets.simplex()")
    return _TracedSet(Closure.capture(domain.project, x0))


def as_term(term: UserValue, x0: PyTree, layout: Layout) -> Term | None:
    if term is None or isinstance(term, Term):
        return term
    _require_methods(term, "prox", ["value", "prox"], "jl.prox.l1(0.1)")
    one = jnp.ones_like(layout.flatten(x0)[0])
    return _TracedTerm(Closure.capture(term.value, x0), Closure.capture(term.prox, x0, one), one)


def _require_methods(given: UserValue, keyword: str, names: list[str], example: str) -> None:
    if isinstance(given, type) or not all(hasattr(given, name) for name in names):
        raise TypeError(
            f"{keyword} is {given!r}; it must be an object with {' and '.join(names)}, such as "
            f"{example}. Terms go to prox=, and sets to domain=."
        )
