"""What all sets share."""

from jaxopt_lite.core import PyTree
from jaxopt_lite.sets.checked import Checked


class Set(Checked):
    """A closed set, known by its projection: the `domain=` of a problem.

    To write your own, subclass it, annotate the parameters as in a dataclass, and define
    `project`. Solutions are differentiated through `project`. Two more are optional:
    `requirements()` returns `{error message: whether it holds}` for the parameters, and the
    property `separable` says that the set limits each coordinate alone, so it can take `bounds`.

    Examples:
        >>> class at_most(jl.sets.Set):
        ...     limit: float
        ...     def project(self, x):
        ...         return jnp.minimum(x, self.limit)
        >>> print(at_most(1.0).project(jnp.array([0.5, 3.0])))
        [0.5 1. ]
    """

    def project(self, x: PyTree) -> PyTree:
        """The point of the set nearest to `x`, in the structure and dtype of `x`."""
        raise NotImplementedError(f"{type(self).__name__} must define project(x).")


def require_kind(part: object, kind: type, owner: object) -> None:
    if not isinstance(part, kind):
        example = "jl.sets.l2_ball(1.0)" if kind is Set else "jl.prox.l1(0.1)"
        raise TypeError(
            f"{type(owner).__name__} needs a {kind.__name__}, such as {example}, but got {part!r}."
        )
