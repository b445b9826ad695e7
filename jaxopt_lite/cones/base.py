"""What a cone is, and the two flat ones."""

import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.struct import Struct, static


class Cone(Struct):
    """A closed convex cone of vectors with `size` entries."""

    n: int = static()

    def __post_init__(self) -> None:
        name = type(self).__name__
        try:
            self.__dict__["n"] = operator.index(self.n)
        except TypeError:
            raise TypeError(f"{name}({self.n!r}) needs a Python integer, its dimension.") from None
        if self.n < 0:
            raise ValueError(f"{name}({self.n}) has a negative dimension.")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.__dict__ == other.__dict__

    def __hash__(self) -> int:
        return hash((type(self).__name__, self.n))

    @property
    def size(self) -> int:
        """How many rows of Ax + s = b it takes."""
        return self.n

    def project(self, v: Array) -> Array:
        """The nearest point of the cone."""
        raise NotImplementedError


class zero(Cone):
    """The cone {0} of n entries, whose rows are equalities.

    Examples:
        >>> print(jl.cones.zero(2).project(jnp.ones(2)))
        [0. 0.]
    """

    def project(self, v: Array) -> Array:
        return jnp.zeros_like(v)


class nonnegative(Cone):
    """The cone s ≥ 0 of n entries, whose rows are inequalities.

    Examples:
        >>> print(jl.cones.nonnegative(2).project(jnp.array([-1.0, 2.0])))
        [0. 2.]
    """

    def project(self, v: Array) -> Array:
        return jnp.where(v <= 0, 0, v)


class Curved(Cone):
    """A self-dual cone: the squares of a Jordan algebra (Faraut and Korányi, 1994)."""

    @property
    def degree(self) -> int:
        """eᵀe for the identity e, so that sᵀz = degree·μ on the central path s∘z = μe."""
        raise NotImplementedError

    def identity(self, dtype: Any) -> Array:
        raise NotImplementedError

    def multiply(self, u: Array, v: Array) -> Array:
        """The Jordan product u∘v."""
        raise NotImplementedError

    def map_eigenvalues(self, function: Callable[[Array], Array], v: Array) -> Array:
        raise NotImplementedError

    def lowest_eigenvalue(self, v: Array) -> Array:
        """Positive exactly when v is inside the cone."""
        raise NotImplementedError

    def scaling(self, s: Array, z: Array) -> "Scaling":
        """The Nesterov-Todd scaling of two interior points."""
        raise NotImplementedError


class Scaling(Struct):
    """A map W of a cone onto itself with Wz = W⁻ᵀs = λ (Nesterov and Todd, 1997)."""

    def apply(self, v: Array, *, inverse: bool = False, transpose: bool = False) -> Array:
        """Wv, W⁻¹v, Wᵀv or W⁻ᵀv."""
        raise NotImplementedError

    def divide(self, v: Array) -> Array:
        """The u with λ∘u = v."""
        raise NotImplementedError

    def approach(self, direction: Array) -> Array:
        """1/α for the α at which λ + α·direction leaves the cone; not positive if it never does."""
        raise NotImplementedError
