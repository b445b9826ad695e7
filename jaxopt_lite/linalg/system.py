"""One interface for linear systems: equilibrate, factorise, solve with refinement, and report.

A problem hands out each matrix as an `Operator` in its own structure. A method builds its system
from those and factorises it, and never asks which structure that is. A back end is a subclass.
"""

import enum
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxopt_lite.core import Scalar, Struct
from jaxopt_lite.linalg.equilibration import Scales
from jaxopt_lite.linalg.products import Map

Result = TypeVar("Result")


def least_accuracy(dtype: DTypeLike) -> float:
    """The relative error beyond which a solution is no answer: 2e-2, or 1e-4 in float64."""
    return float(jnp.finfo(dtype).eps) ** 0.25


class Kind(enum.Enum):
    """What is known of a square matrix."""

    DEFINITE = enum.auto()  # symmetric, and positive definite unless its inertia says otherwise
    SEMIDEFINITE = enum.auto()  # a Gram matrix; where a row is zero, so is the solution
    SYMMETRIC = enum.auto()  # of any inertia and rank
    QUASIDEFINITE = enum.auto()  # a regularised saddle point, whose diagonal may be tiny
    GENERAL = enum.auto()  # if it is singular, solutions are NaN, infinite or huge


class Iterations(NamedTuple):
    """How hard an iterative back end works. A direct one ignores this."""

    rtol: Scalar  # on the residual
    limit: int  # on the products
    precondition: Map | None = None
    restart: int = 30  # of GMRES


class Inertia(NamedTuple):
    """How many eigenvalues have each sign."""

    positive: Array
    negative: Array


class Factors(Protocol):
    """What a back end makes of a matrix: one pass of `solve`, with no scaling or refinement.

    Direct factors of a definite or symmetric matrix also have `pivots`, signed as the eigenvalues.
    """

    def solve(self, rhs: Array) -> Array: ...


class Fuser(Protocol):
    """Calls a small computation that needs no derivative, perhaps as one kernel."""

    def __call__(self, function: Callable[[], Result], /) -> Result: ...


class Factorisation(Struct):
    """A square matrix, ready for solves."""

    matrix: "Operator"
    factors: Factors  # of the scaled matrix
    scales: Scales | None

    def solve(self, rhs: Array, refinements: int = 0) -> Array:
        """The x with `matrix`·x = rhs, after so many rounds of iterative refinement."""
        x = self._solve_once(rhs)
        for _ in range(refinements):
            x += self._solve_once(self.residual(x, rhs))
        return x

    def _solve_once(self, rhs: Array) -> Array:
        if self.scales is None:
            return self.factors.solve(rhs)
        return self.scales.columns * self.factors.solve(self.scales.rows * rhs)

    def residual(self, x: Array, rhs: Array) -> Array:
        return rhs - self.matrix.matvec(x)

    def inertia(self) -> Inertia:
        """It is known after a direct factorisation of a symmetric kind."""
        if (pivots := getattr(self.factors, "pivots", None)) is None:
            raise TypeError(f"{type(self.factors).__name__} does not show the inertia.")
        return Inertia(jnp.sum(pivots > 0), jnp.sum(pivots < 0))


class Checked(Factorisation):
    """Of a matrix in any units and of any rank. It has no derivative.

    A solution is refined and its residual measured. It is right, a least-squares solution of a
    singular system, or NaN.
    """

    @property
    def T(self) -> Self:
        raise NotImplementedError


class Operator(Struct):
    """A real matrix M. `None` in place of a vector leaves that side as it is."""

    # Whether its factorisations are exact, and so bear any conditioning.
    is_direct: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def matvec(self, x: Array) -> Array:
        """Mx."""
        raise NotImplementedError

    def rmatvec(self, y: Array) -> Array:
        """Mᵀy."""
        raise NotImplementedError

    def dense(self) -> Array:
        """All the entries, for a method that is dense by nature."""
        raise NotImplementedError

    # Sizes. For a function they are estimates.

    def magnitudes(self) -> "Operator":
        return self.entrywise(abs)

    def row_norms(self, weights: Array) -> Array:
        """The largest |Mᵢⱼ|·weightⱼ in each row."""
        raise NotImplementedError

    def column_norms(self, weights: Array) -> Array:
        """The largest weightᵢ·|Mᵢⱼ| in each column."""
        raise NotImplementedError

    # New matrices. A back end keeps the structure, so that its results can meet in a branch.

    def entrywise(self, function: Map) -> "Operator":
        """`function` of each entry that is stored. It must keep zeros."""
        raise NotImplementedError

    def columnwise(self, function: Map) -> "Operator":
        """A linear `function` of each column."""
        raise NotImplementedError

    def scaled(self, rows: Array | None, columns: Array | None) -> "Operator":
        """diag(rows)·M·diag(columns)."""
        raise NotImplementedError

    def masked(self, rows: Array | None, columns: Array | None) -> "Operator":
        """Zero in the rows and columns that are not marked, even where M is not finite."""
        raise NotImplementedError

    def shifted(self, diagonal: Scalar) -> "Operator":
        """M + diag(diagonal)."""
        raise NotImplementedError

    def gram(self) -> "Operator":
        """MᵀM."""
        raise NotImplementedError

    def plus_product(self, left: "Operator", right: "Operator") -> "Operator":
        """M + leftᵀ·right, where that product is symmetric."""
        raise NotImplementedError

    def bordered(self, rows: "Operator", diagonal: Array) -> "Operator":
        """[[M, rowsᵀ], [rows, diag(diagonal)]]."""
        raise NotImplementedError

    def selected(self, rows: Array) -> "Operator":
        """The rows with these indices."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        raise NotImplementedError

    # Solves.

    def factorise(
        self, kind: Kind, scales: Scales | None = None, iterations: Iterations | None = None
    ) -> Factorisation:
        """Equilibrate by `scales`, if there are any, and factorise."""
        scaled = self if scales is None else self.scaled(*scales)
        return Factorisation(self, scaled.factors(kind, iterations), scales)

    def factors(self, kind: Kind, iterations: Iterations | None) -> Factors:
        raise NotImplementedError

    def factorise_checked(self, like: Array, fuse: Fuser) -> Checked:
        """`like` has the type of a right-hand side."""
        raise NotImplementedError

    def is_positive_definite(self) -> Array:
        return self.factorise(Kind.DEFINITE).inertia().positive == self.shape[0]
