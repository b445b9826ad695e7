"""A convex program as methods see it: when it is solved, and how its solution moves."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.cones.product import Product
from jaxopt_lite.core import Layout, Scalar, Status, control, first_status, static
from jaxopt_lite.engine import Measure, Multipliers, Outputs
from jaxopt_lite.linalg import Dense, Operator, Sparse, divide, dot, max_norm, stack, symmetric_part
from jaxopt_lite.problems.convex.central_path import central_point
from jaxopt_lite.problems.convex.data import Point, ProgramData
from jaxopt_lite.problems.convex.measure import certified_status, measure_point

# Solvers and file formats write infinity as 1e20; the margin allows for its rounding.
INFINITY = 0.99e20
# A convex P whose entries were rounded to six digits must still pass as convex.
_DATA_ERROR = 1e-6
# Up to this many variables and rows together, pivoting costs less than following the central path.
_LARGEST_TABLEAU = 120

Matrix = TypeVar("Matrix", Array, np.ndarray)


class Certificate(NamedTuple):
    """The proof behind `INFEASIBLE` or `UNBOUNDED`, and zeros after any other status.

    Attributes:
        x: If unbounded, a direction that keeps the constraints, with Px = 0 and qᵀx = −1.
        multipliers: If infeasible, multipliers of the right signs that add the constraints up
            to 0 ≤ −1.
    """

    x: Array
    multipliers: Multipliers


class Program(ProgramData):
    """Solved where the KKT conditions hold. `data.py` describes the data and the points."""

    has_eq: bool = static()
    has_ineq: bool = static()
    # In a conic program, the user's number for each row.
    order: tuple[int, ...] | None = static(default=None)
    smoothing: Array | None = None
    # Constants of the conditions, set at the solution: the rows that hold as equalities, or with
    # smoothing the way from the solution to the central path.
    active: Array | None = None
    shift: Point | None = None

    @property
    def kind(self) -> str:
        if self.order is not None:
            return "conic"
        if not self.is_direct:
            return "sparse quadratic"
        return "linear" if self.P is None else "quadratic"

    @property
    def default_method(self) -> str:
        if not self.is_direct:
            return "admm"
        has_inequalities = self.cone.size > self.cone.zeros
        is_small = self.size + self.cone.size <= _LARGEST_TABLEAU
        pivots = self.kind == "quadratic" and has_inequalities and is_small
        return "dual_active_set" if pivots else "interior_point"

    def valid(self) -> Array:
        lower, upper = self.bounds()
        usable = (self.rhs > -jnp.inf) & (self.present | self.cone.is_orthant)
        valid = jnp.all(usable) & jnp.all(lower <= upper)
        if self.smoothing is not None:
            valid &= self.smoothing > 0
        if isinstance(self.P, Dense):
            valid &= Dense(padded_hessian(self.P.array)).is_positive_definite()
        if isinstance(self.P, Sparse):
            least = -self.eps * self.units.curvature / self.units.sizes**2
            valid &= jnp.all(self.P.diagonal() >= least)
        return valid

    def measure(self, point: Point, previous: tuple[Point, Measure] | None, tol: Scalar) -> Measure:
        measure = measure_point(self, point)
        if previous is None:
            # A start is hardly ever a certificate, and each test of one is slow to compile.
            return measure
        still, ray = lax.stop_gradient((self, point.ray or point))
        status = control.when(
            measure.optimality > tol, lambda _: certified_status(still, ray), first_status()
        )
        return measure._replace(status=status)

    def verify(self, point: Point, measure: Measure, tol: Array, stalled: Array) -> Measure:
        return control.when(stalled, lambda _: measure_point(self, point, lenient=True), measure)

    # Derivatives of the solution.

    def unknowns(self, point: Point, measure: Measure) -> tuple[Self, Point]:
        dual = self.admissible(point.dual)
        if self.has_lower and self.has_upper:
            # Where lb = ub only the difference of the two multipliers is determined.
            eq, ineq, lower, upper = self.split(dual)
            common = jnp.minimum(lower, upper)
            dual = self.extend(jnp.concatenate([eq, ineq]), lower - common, upper - common)
        solution = Point(point.x, dual)
        still, (x, dual, _) = lax.stop_gradient((self, solution))
        if self.smoothing is not None:
            assert still.smoothing is not None
            central = central_point(still, Point(x, dual), still.smoothing)
            return self.replace(shift=Point(central.x - x, central.dual - dual)), solution
        active = still.cone.is_zero | (still._shifted_dual(x, dual) > 0)
        return self.replace(active=active & still.present), solution

    def _shifted_dual(self, x: Array, dual: Array) -> Array:
        """y − ρs, whose projection on the dual cone is y at a solution.

        ρ is a multiplier's natural size over its slack's, so that the two can be compared.
        """
        units = self.units
        gradient = jnp.maximum(max_norm(units.sizes * self.hessian_product(x)), units.gradient)
        length = jnp.maximum(max_norm(x / units.sizes), jnp.minimum(self.length_at(x), 1))
        return dual - lax.stop_gradient(gradient / length / units.rows**2) * self.slack(x)

    def conditions(self, z: Point) -> tuple[Array, Array]:
        x, dual, _ = z if self.shift is None else jax.tree.map(jnp.add, z, self.shift)
        slack, gradient = self.slack(x), self.dual_residual(x, dual)
        if self.smoothing is not None:
            centring = self.cone.multiply(dual, slack)
            centring -= lax.stop_gradient(self.smoothing) * self.cone.identity(self.dtype)
            rows = jnp.where(self.cone.is_zero, slack, centring)
            return gradient, jnp.where(self.present, rows, dual)
        assert self.active is not None
        return gradient, self.cone.map(
            jnp.where(self.active, -slack, dual),
            lambda cone, y, shifted: y - cone.project(shifted),
            dual,
            self._shifted_dual(x, dual),
        )

    @property
    def dense_limit(self) -> int:
        # Dense data was factorised at every step, so once more costs little.
        return 8192 if self.is_direct else super().dense_limit

    def envelope(self, z: Point) -> Callable[[Self], Array]:
        x, dual, _ = z if self.shift is None else jax.tree.map(jnp.add, z, self.shift)
        return lambda moved: moved.value(x) - dot(dual, moved.slack(x))

    def outputs(self, z: Point, point: Point, status: Array) -> Outputs:
        still, ray = lax.stop_gradient((self, point.ray or point))
        farkas = still.admissible(ray.dual)
        farkas = divide(farkas, -dot(still.finite_rhs, farkas))
        certificate = Certificate(
            jnp.where(status == int(Status.UNBOUNDED), divide(ray.x, -dot(still.q, ray.x)), 0),
            self.multipliers(jnp.where(status == int(Status.INFEASIBLE), farkas, 0)),
        )
        gap = dot(z.x, self.hessian_product(z.x) + self.q) + dot(self.finite_rhs, z.dual)
        details = {"gap": lax.stop_gradient(gap), "certificate": certificate}
        return Outputs(z.x, None, self.multipliers(z.dual), details)

    def multipliers(self, dual: Array) -> Multipliers:
        """`dual` as the user sees it."""
        if self.order is not None:
            return Multipliers(cone=dual[np.argsort(np.array(self.order, int))])
        given = (self.has_eq, self.has_ineq, self.has_lower, self.has_upper)
        parts = zip(self.split(dual), given, strict=True)
        return Multipliers(*(part if has else None for part, has in parts))


def padded_hessian(P: Matrix) -> Matrix:
    """A matrix that is positive definite if P is convex up to rounding."""
    xp, precision = P.__array_namespace__(), np.finfo(P.dtype)
    squares = xp.abs(P.ravel()[:: len(P) + 1])
    padding = len(P) * (_DATA_ERROR * squares + precision.eps * xp.max(squares))
    return P + xp.eye(len(P), dtype=P.dtype) * (padding + precision.tiny**0.5)


@jax.jit(static_argnames=("cone", "order"))
def assemble(
    P: Operator | None,
    q: Array,
    G: Operator | None = None,
    h: Array | None = None,
    A: Operator | None = None,
    b: Array | None = None,
    lb: Array | None = None,
    ub: Array | None = None,
    smoothing: Array | None = None,
    cone: Product | None = None,
    order: tuple[int, ...] | None = None,
) -> Program:
    """The form of data that is already checked and of one dtype. Bounds may be scalars.

    For a conic program, G and h hold all the rows, and `cone` and `order` are from `Product.sort`.
    """
    no_rows = Dense(jnp.zeros((0, q.size), q.dtype))
    rows = stack(A or no_rows, G or no_rows)
    sides = [side for side in (None if lb is None else -lb, ub) if side is not None]
    sides = [*([] if h is None else [h]), *(jnp.broadcast_to(side, q.shape) for side in sides)]
    rhs = jnp.concatenate([jnp.zeros(0, q.dtype) if b is None else b, *sides])
    if cone is None:
        zeros = 0 if b is None else b.size
        cone = Product(zeros, (), rhs.size - zeros)
    else:
        rows, rhs = Dense(rows.dense()[np.array(order, int)]), rhs[np.array(order, int)]
    program = Program(
        layout=Layout.of(q),
        P=P and symmetric_part(P),
        q=q,
        rows=rows,
        rhs=jnp.where(rhs >= INFINITY, jnp.inf, rhs),
        units=None,  # type: ignore[arg-type]
        cone=cone,
        has_lower=lb is not None,
        has_upper=ub is not None,
        has_eq=b is not None,
        has_ineq=h is not None,
        order=order,
        smoothing=smoothing,
    )
    return program.replace(units=program.find_units())
