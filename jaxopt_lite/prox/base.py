"""What all terms share."""

from jax import Array

from jaxopt_lite.core.struct import PyTree
from jaxopt_lite.sets.base import Checked


class Term(Checked):
    """A convex function g, known by its value and proximal operator: the `prox=` of a problem.

    To write your own, subclass it, annotate the parameters as in a dataclass, and define `value`
    and `prox`. Solutions are differentiated through `prox`.

    Examples:
        >>> class linear(jl.prox.Term):
        ...     slope: float
        ...     def value(self, x):
        ...         return self.slope * jnp.sum(x)
        ...     def prox(self, x, step):
        ...         return x - step * self.slope
        >>> print(linear(2.0).prox(jnp.array([1.0, 3.0]), 0.5))
        [0. 2.]
    """

    def value(self, x: PyTree) -> Array:
        """g(x). A constraint inside g adds nothing: results of `prox` always satisfy it."""
        raise NotImplementedError(f"{type(self).__name__} must define value(x).")

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        """The z that minimises g(z) + ‖z − x‖² / (2·step), in the structure and dtype of `x`.

        `step` is a positive scalar. A `separable` term also takes a pytree like `x`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, step).")
