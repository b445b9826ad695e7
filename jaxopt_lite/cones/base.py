"""What a cone is, and what an interior-point method needs of a symmetric one."""

import operator
from collections.abc import Callable

from jax import Array
from jax.typing import DTypeLike

from jaxopt_lite.core import Struct, static


class Cone(Struct):
    """A closed convex cone of vectors. Public: `n`, `size` and `project`."""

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


class SymmetricCone(Cone):
    """A symmetric cone: the squares of a Jordan algebra (Faraut and Korányi, 1994)."""

    def identity(self, dtype: DTypeLike) -> Array:
        """The e with e∘v = v."""
        raise NotImplementedError

    def multiply(self, u: Array, v: Array) -> Array:
        """The Jordan product u∘v."""
        raise NotImplementedError

    def map_eigenvalues(self, function: Callable[[Array], Array], v: Array) -> Array:
        """The vector with the eigenvectors of v, and `function` of its eigenvalues."""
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

    def inverse_max_step(self, direction: Array) -> Array:
        """1/α for the α at which λ + α·direction leaves the cone; not positive if it never does."""
        raise NotImplementedError
