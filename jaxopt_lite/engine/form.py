"""What the engine needs to know about a problem."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.core import Layout, PyTree, Scalar, Struct, static
from jaxopt_lite.engine.solution import Multipliers, Solution

# Each kind of problem has its own types for these, to which it narrows the hooks below.
Iterate: TypeAlias = Any  # a point: a `NamedTuple` with the vector `x` and what is known there
Guess: TypeAlias = Any  # what `Method.start` takes
Memory: TypeAlias = Any
Scales: TypeAlias = Any


class Measure(NamedTuple):
    """How near a point is to optimal. It is the same whichever method found the point."""

    value: Array  # the objective, as the user sees it
    optimality: Array  # the scaled residual that `tol` bounds
    residual: Array  # falls as the solve converges, and is finite only at a finite point
    status: Array | None = None  # INFEASIBLE or UNBOUNDED if this point shows it, else RUNNING
    memory: Memory = None  # whatever else is known at this point
    scales: Scales = None  # estimated from all iterates, and kept on a return to an earlier one


class Outputs(NamedTuple):
    """The parts of a `Solution` that depend on the kind of problem."""

    x: PyTree
    aux: PyTree = None
    multipliers: Multipliers = Multipliers()
    details: dict[str, PyTree] | None = None  # each becomes an attribute of the solution


class Form(Struct):
    """A problem in the form that methods see: one flat real vector, and no hidden captures.

    A subclass is a kind of problem. It defines an `Iterate` and the optimality conditions, from
    which `optimality`, `success` and the derivative of the solution all follow.
    """

    layout: Layout = static()

    # Whether iterates are feasible, so that a lower value is progress.
    descends: ClassVar[bool] = False

    @property
    def kind(self) -> str:
        """Completes "a ... problem" in errors; methods list the kinds that they solve."""
        raise NotImplementedError

    @property
    def default_method(self) -> str:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def eps(self) -> float:
        return self.layout.eps

    @property
    def is_double(self) -> bool:
        return self.eps < 1e-10

    @property
    def default_tol(self) -> float:
        return 1e-8 if self.is_double else 1e-5

    def valid(self) -> Array:
        """False if the data is wrong, which ends the solve as `INVALID`."""
        return jnp.bool(True)

    # When to stop.

    def measure(
        self, point: Iterate, previous: tuple[Iterate, Measure] | None, tol: Scalar
    ) -> Measure:
        """Measure `point`, given the point and measure before it (None at the start)."""
        raise NotImplementedError

    def verify(self, point: Iterate, measure: Measure, tol: Array, stalled: Array) -> Measure:
        """A second, costlier test, for a point that passed `measure` or where a method stalled."""
        return measure

    # Derivatives of the solution.

    def unknowns(self, point: Iterate, measure: Measure) -> tuple[Self, PyTree]:
        """The z that `conditions` determine, and this form with any constants that they need."""
        return self, point.x

    def conditions(self, z: PyTree) -> PyTree:
        """Zero at a solution, with as many entries as `z`."""
        raise NotImplementedError

    @property
    def symmetric(self) -> bool:
        """Whether the Jacobian of `conditions` is symmetric."""
        return False

    @property
    def dense_limit(self) -> int:
        """The most unknowns for which that Jacobian is formed; larger ones are matrix-free."""
        return 256

    def envelope(self, z: PyTree) -> Callable[[Self], Array]:
        """A function of the data whose derivative, with `z` fixed, is that of the value.

        By the envelope theorem it is the Lagrangian at `z`.
        """
        raise NotImplementedError

    def outputs(self, z: PyTree, point: Iterate, status: Array) -> Outputs:
        """What the user gets. Only what is computed from `z` and `self` has derivatives."""
        return Outputs(self.layout.unflatten(z))


class Statement(Struct):
    """A problem as the user states it, before the shape of x is known."""

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[Form, Guess]:
        """Check the input, and return the form with the guess that `Method.start` takes.

        `x0` is already the point of `warm_start`, if there is one, and holds only float arrays.
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"
