"""The one standard form of linear, quadratic and conic programs.

    minimise ½xᵀPx + qᵀx   subject to   Cx + s = d,  s ∈ K

C is A, G, −I and I, one above the other, and d (`rhs`) is b, h, −lb and ub. Bounds that were
not given have no rows, and the identities are never formed. K (`cone`) is zero on the rows of A
and nonnegative on the others, except that in a conic program G begins with curved cones.
An entry +∞ in d switches its row off. There is one multiplier for each row, in the vector `dual`,
and the Lagrangian is ½xᵀPx + qᵀx + dualᵀ(Cx − d).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.backend import batching
from jaxopt_lite.cones.product import Product
from jaxopt_lite.core import Scalar, Struct, static
from jaxopt_lite.engine import Form
from jaxopt_lite.linalg import Dense, Operator, divide, dot, max_norm, or_one
from jaxopt_lite.problems.convex.columns import column_scales
from jaxopt_lite.tracing import Closure

# A length from the data counts up to this many times the size of x.
_CAP = 10.0


class Point(NamedTuple):
    """What a method hands in. `Program.extend` builds `dual`, and `Program.split` takes it apart.

    `ray` is a candidate certificate, at any scale: its `dual` is tested as a proof of
    infeasibility and its `x` as a direction of unbounded descent. Zeros prove nothing. A method
    whose iterates diverge along the certificate leaves it `None`, and the point itself is tested.
    """

    x: Array
    dual: Array
    ray: "Point | None" = None


class Guess(Struct):
    """What `Method.start` gets. The parts of `point` that the user did not give are zero."""

    point: Point
    has_x: bool = static(default=False)
    has_dual: bool = static(default=False)


class Parts(NamedTuple):
    """A vector with an entry for each row of C, by kind of constraint. Absent kinds are empty."""

    eq: Array
    ineq: Array
    lower: Array
    upper: Array


class Units(NamedTuple):
    """The sizes in the data, against which residuals are measured. They are those of x / D."""

    sizes: Array  # D, the unit of each variable
    rows: Array  # the largest entry in each row of C, or in its cone
    columns: Array  # the largest entry in each column of A and G, once the rows have size one
    hessian_rows: Array  # the largest entry in each row of P; for a zero row, the others' least
    curvature: Array  # the largest entry of P
    length: Array  # of x, as d and the unconstrained minimum suggest
    least_length: Array  # the same, from the nearest constraint in place of the farthest
    gradient: Array  # the size of the objective's gradient


class ProgramData(Form):
    """The data and its products. `Program` adds the optimality conditions."""

    P: Operator | None  # symmetric; None in a linear program
    q: Array
    rows: Operator  # A above G
    rhs: Array
    units: Units
    cone: Product = static()
    has_lower: bool = static()
    has_upper: bool = static()

    @property
    def is_direct(self) -> bool:
        """Whether its matrices can be factorised exactly."""
        return self.rows.is_direct and (self.P is None or self.P.is_direct)

    @property
    def present(self) -> Array:
        """Marks the rows that are switched on."""
        return self.rhs != jnp.inf

    @property
    def finite_rhs(self) -> Array:
        """d, with zero in the rows that are switched off."""
        return jnp.where(self.present, self.rhs, 0)

    @property
    def identity(self) -> Array:
        """The e of s∘y = μe."""
        return jnp.where(self.present, self.cone.identity(self.dtype), 0)

    def split(self, vector: Array) -> Parts:
        eq, general = self.cone.zeros, self.rows.shape[0]
        return Parts(*jnp.split(vector, [eq, general, general + self.has_lower * self.size]))

    def hessian_product(self, x: Array) -> Array:
        """Px."""
        return jnp.zeros_like(x) if self.P is None else self.P.matvec(x)

    def value(self, x: Array) -> Array:
        return dot(x, self.hessian_product(x) / 2 + self.q)

    def apply(self, x: Array) -> Array:
        """Cx."""
        return self.extend(self.rows.matvec(x), -x, x)

    def slack(self, x: Array) -> Array:
        """d − Cx, with zero in the rows that are switched off."""
        return jnp.where(self.present, self.finite_rhs - self.apply(x), 0)

    def transpose(self, dual: Array) -> Array:
        """Cᵀ·dual."""
        return self.gather(self.rows, dual, -1)

    def row_residual(self, x: Array) -> Array:
        """Cx − d."""
        return self.apply(x) - self.finite_rhs

    def dual_residual(self, x: Array, dual: Array) -> Array:
        """Px + q + Cᵀ·dual, the gradient of the Lagrangian."""
        return self.hessian_product(x) + self.q + self.transpose(dual)

    def extend(self, general: Array, lower: Array, upper: Array) -> Array:
        """A vector for the rows of A and G, continued over the bounds that exist."""
        return jnp.concatenate([general, *[lower] * self.has_lower, *[upper] * self.has_upper])

    def gather(self, rows: Operator, vector: Array, lower_sign: int) -> Array:
        """The transpose of `rows`, `lower_sign`·I and I, one above the other, times `vector`."""
        parts, total = self.split(vector), rows.rmatvec(vector[: self.rows.shape[0]])
        total = total + lower_sign * parts.lower if self.has_lower else total
        return total + parts.upper if self.has_upper else total

    def admissible(self, dual: Array) -> Array:
        """The nearest multipliers that lie in the dual cone and vanish on rows that are off."""
        return jnp.where(self.present, self.cone.project_dual(dual), 0)

    def hessian(self) -> Operator:
        """P, which is zero in a linear program."""
        return Dense(jnp.zeros((self.size, self.size), self.dtype)) if self.P is None else self.P

    def bounds(self) -> tuple[Array, Array]:
        """lb and ub, with ±∞ where there is none."""
        parts, far = self.split(self.rhs), jnp.full(self.size, jnp.inf, self.dtype)
        return -parts.lower if self.has_lower else -far, parts.upper if self.has_upper else far

    def find_units(self) -> Units:
        # As a kernel, it needs no memory for the logarithms of a whole batch's matrices.
        sizes = batching.call(Closure.trace(lambda: column_scales(self.P, self.q, self.rows)))
        rows = or_one(
            self.cone.reduce_per_cone(self.extend(self.rows.row_norms(sizes), sizes, sizes))
        )
        columns = or_one(sizes * self.rows.column_norms(1 / rows[: self.rows.shape[0]]))
        P_rows = 0 * sizes if self.P is None else sizes * self.P.row_norms(sizes)
        q_max, P_max = max_norm(sizes * self.q), jnp.max(P_rows)
        rhs, descent = self.finite_rhs / rows, divide(q_max, P_max)
        length = or_one(jnp.maximum(max_norm(rhs), descent))
        # x must go as far as the rows that exclude zero, and descends until another stops it.
        inactive = self.cone.is_orthant & (rhs > 0)
        nearest = jnp.min(jnp.where(inactive, rhs, length), initial=jnp.inf)
        nearest = jnp.where(P_max > 0, jnp.minimum(nearest, descent), nearest)
        least = jnp.maximum(max_norm(jnp.where(inactive, 0, rhs)), nearest)
        least = jnp.where((least > 0) & (least < length), least, length)
        gradient = or_one(jnp.where(q_max > 0, q_max, P_max * jnp.minimum(length, _CAP * least)))
        P_rows = jnp.where(P_rows > 0, P_rows, jnp.min(jnp.where(P_rows > 0, P_rows, P_max)))
        return Units(sizes, rows, columns, P_rows, or_one(P_max), length, least, gradient)

    def length_at(self, x: Scalar = 0.0) -> Array:
        """`units.length`, unless x and the nearest rows show that a loose row inflates it."""
        units = self.units
        near = jnp.maximum(units.least_length, max_norm(x / units.sizes))
        return jnp.minimum(units.length, _CAP * near)
