"""Linear, quadratic and conic programs as the user states them."""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.cones.base import Cone
from jaxopt_lite.cones.product import Product
from jaxopt_lite.core import PyTree, Scalar, UserValue, require, static
from jaxopt_lite.engine import Multipliers, Solution, Statement
from jaxopt_lite.problems.bounds import require_nonempty
from jaxopt_lite.problems.convex import reading
from jaxopt_lite.problems.convex.data import Guess, Point
from jaxopt_lite.problems.convex.form import Program, assemble
from jaxopt_lite.tracing import Mixed


class _Convex(Statement):
    _data: Mixed
    smoothing: Scalar | None
    cones: tuple[Cone, ...] | None = static()

    def _store(
        self, smoothing: Scalar | None, cones: tuple[Cone, ...] | None = None, **data: UserValue
    ) -> None:
        data = {name: reading.as_data(value, name) for name, value in data.items()}
        self.__dict__.update(_data=Mixed.of(data), smoothing=smoothing, cones=cones)

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[Program, Guess]:
        data = self._data.tree
        cost, dtype = "c" if "c" in data else "q", reading.common_dtype(data)
        if data[cost] is None or not (q := reading.as_vector(data[cost], dtype, cost)).size:
            raise ValueError(f"{cost} is empty; it needs an entry for each variable, if only 0.")
        q = reading.vary_like_data(q, data)
        P, smoothing = reading.as_hessian(data.get("P"), q), self._smoothing(dtype)
        A, b = reading.as_constraint(data, "Ab", q, cost)
        if self.cones is None:
            lb, ub = (reading.as_bound(data[name], q, name) for name in ("lb", "ub"))
            require_nonempty(lb, ub, "Each lb must be at most its ub, with ±inf for no bound.")
            G, h = reading.as_constraint(data, "Gh", q, cost)
            program = assemble(P, q, G, h, A, b, lb, ub, smoothing)
        else:
            cone, order = Product.sort(self.cones)
            if cone.size != (count := 0 if b is None else b.size):
                raise ValueError(
                    f"The cones have {cone.size} entries in all but A has {count} rows; they must "
                    "agree. Note that psd(n) takes n(n + 1)/2 rows."
                )
            rows = tuple(order.tolist())
            program = assemble(P, q, A, b, smoothing=smoothing, cone=cone, order=rows)
        if smoothing is not None and not program.is_direct:
            raise ValueError("smoothing needs dense matrices; make them dense or leave it out.")
        return program, _guess(program, x0, getattr(warm_start, "multipliers", None))

    def _smoothing(self, dtype: np.dtype) -> Array | None:
        if self.smoothing is None or isinstance(self.smoothing, int | float) and not self.smoothing:
            return None
        if np.ndim(self.smoothing):
            raise ValueError(f"smoothing has shape {np.shape(self.smoothing)}; give a scalar.")
        require(self.smoothing > 0, f"smoothing is {self.smoothing}; it must be positive or None.")
        return reading.as_vector(self.smoothing, dtype, "smoothing")[0]

    def __repr__(self) -> str:
        names = [name for name, value in self._data.tree.items() if value is not None]
        return f"{type(self).__name__}({', '.join(names)})"


class LinearProgram(_Convex):
    """The problem of `solve_lp`, as a pytree for `solve` or for a method's `init` and `update`."""

    def __init__(
        self,
        c: UserValue,
        G: UserValue = None,
        h: UserValue = None,
        A: UserValue = None,
        b: UserValue = None,
        lb: UserValue = None,
        ub: UserValue = None,
        *,
        smoothing: Scalar | None = None,
    ) -> None:
        self._store(smoothing, c=c, G=G, h=h, A=A, b=b, lb=lb, ub=ub)


class QuadraticProgram(_Convex):
    """The problem of `solve_qp`, as a pytree for `solve` or for a method's `init` and `update`."""

    def __init__(
        self,
        P: UserValue,
        q: UserValue,
        G: UserValue = None,
        h: UserValue = None,
        A: UserValue = None,
        b: UserValue = None,
        lb: UserValue = None,
        ub: UserValue = None,
        *,
        smoothing: Scalar | None = None,
    ) -> None:
        self._store(smoothing, P=P, q=q, G=G, h=h, A=A, b=b, lb=lb, ub=ub)


class ConicProgram(_Convex):
    """The problem of `solve_conic`, as a pytree for `solve` or a method's `init` and `update`."""

    def __init__(
        self,
        P: UserValue,
        q: UserValue,
        A: UserValue,
        b: UserValue,
        cones: Cone | Sequence[Cone],
        *,
        smoothing: Scalar | None = None,
    ) -> None:
        cones = tuple(cones) if isinstance(cones, Sequence) else (cones,)
        if others := [cone for cone in cones if not isinstance(cone, Cone)]:
            raise TypeError(
                f"cones holds {others[0]!r}; it must be a list of cones from jl.cones, "
                "such as [jl.cones.zero(1), jl.cones.second_order(3)]."
            )
        self._store(smoothing, cones, P=_dense(P, "P"), q=q, A=_dense(A, "A"), b=b)


def _dense(matrix: UserValue, name: str) -> UserValue:
    if callable(matrix):
        raise TypeError(f"{name} is a function, but solve_conic needs a matrix.")
    return matrix.todense() if hasattr(matrix, "todense") else matrix


def _guess(program: Program, x0: PyTree, earlier: Multipliers | None) -> Guess:
    x, dual = (cast(Array, np.zeros(n, program.dtype)) for n in (program.size, program.cone.size))
    if x0 is not None:
        if jnp.shape(x0) != x.shape:
            raise ValueError(f"The start has shape {jnp.shape(x0)}, but x has shape {x.shape}.")
        x = x0.astype(x.dtype)
    has_dual = bool(jax.tree.leaves(earlier))
    return Guess(Point(x, _dual(program, earlier) if has_dual else dual), x0 is not None, has_dual)


@jax.jit
def _dual(program: Program, earlier: Multipliers) -> Array:
    """An earlier solution's multipliers, with zeros for the kinds of constraint that are new."""
    blanks, parts = program.multipliers(jnp.zeros_like(program.rhs)), []
    for name, blank, part in zip(blanks._fields, blanks, earlier, strict=True):
        if blank is not None and part is not None and jnp.shape(part) != blank.shape:
            raise ValueError(
                f"warm_start.multipliers.{name} has shape {jnp.shape(part)}, "
                f"but this problem's has {blank.shape}."
            )
        parts += [] if blank is None else [blank if part is None else part.astype(blank.dtype)]
    dual = jnp.concatenate(parts or [program.rhs])
    return program.admissible(dual if program.order is None else dual[np.array(program.order, int)])
