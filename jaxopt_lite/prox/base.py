"""What all terms share."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import PyTree, Scalar
from jaxopt_lite.core.control import fori_loop
from jaxopt_lite.linalg import dot
from jaxopt_lite.sets.arithmetic import rounding, square
from jaxopt_lite.sets.base import Checked, Requirements, at_least_zero
from jaxopt_lite.sets.vectors import flatten, scalar_like, sum_entries, zero_like

# Each long proximal step gains several digits on a well-scaled term, so this many is ample.
_CONJUGATE_STEPS = 16


class Term(Checked):
    """A convex function g, known by its value and proximal operator: the `prox=` of a problem.

    To write your own, subclass it, annotate the parameters as in a dataclass, and define `value`
    and `prox`. Solutions are differentiated through `prox`. As for a `jl.sets.Set`,
    `requirements` and `separable` are optional.

    Examples:
        >>> class linear(jl.prox.Term):
        ...     slope: float
        ...     def value(self, x):
        ...         return self.slope * jnp.sum(x)
        ...     def prox(self, x, step):
        ...         return x - step * self.slope
        >>> print(linear(2.0).prox(jnp.array([1.0, 3.0]), 0.5))
        [0. 2.]

    References:
        Parikh and Boyd, "Proximal algorithms", 2014.
    """

    def value(self, x: PyTree) -> Array:
        """g(x). A constraint inside g adds nothing: results of `prox` always satisfy it."""
        raise NotImplementedError(f"{type(self).__name__} must define value(x).")

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        """The z that minimises g(z) + ‖z − x‖² / (2·step), in the structure and dtype of `x`.

        `step` is a positive scalar. A `separable` term also takes a pytree like `x`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, step).")

    def _conjugate_value(self, y: PyTree) -> Array:
        """sup ⟨x, y⟩ − g(x), by the proximal point method where no closed form overrides it."""
        slope, restore = flatten(y)
        step = rounding(slope) ** -0.5

        def ascend(term: Term, x: Array, slope: Array) -> Array:
            return flatten(term.prox(restore(x + step * slope), step))[0]

        term, fixed = lax.stop_gradient((self, slope))
        start = fori_loop(
            0, _CONJUGATE_STEPS, lambda _, x: ascend(term, x, fixed), jnp.zeros_like(fixed)
        )
        x = ascend(self, start, slope)
        value = dot(x.conj(), slope).real - self.value(restore(x))
        return value - sum_entries(square(x - start)) / (2 * step)


class Norm(Term):
    """A weight times a norm or seminorm."""

    weight: PyTree = 1.0

    def requirements(self) -> Requirements:
        return at_least_zero(weight=self.weight)

    def _threshold(self, step: Scalar, like: Array) -> Array:
        return scalar_like(step, like, "step") * scalar_like(self.weight, like, "weight")

    def _conjugate_value(self, y: PyTree) -> Array:
        # The conjugate is the indicator of the dual ball.
        return zero_like(y)
