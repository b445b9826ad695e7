"""Newton's method on the equations of the central path of a convex program.

    Px + q + Cᵀy = 0,   Cx + s = d,   s∘y = μe

The interior-point method follows this path to μ = 0, and `smoothing=κ` differentiates at μ = κ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.cones.base import Scaling, SymmetricCone
from jaxopt_lite.core import control
from jaxopt_lite.linalg import Kind, SaddlePoint, divide, dot, norm
from jaxopt_lite.problems.convex.data import Point, ProgramData

# The system is regularised by eps to these powers. Pivoting needs only just more than rounding;
# condensing turns a regularisation δ into an error eps/δ, and the square root balances the two.
_PIVOTED_POWER, _CONDENSED_POWER = 7 / 8, 1 / 2
# A vertex has n active rows. Twice that, and a few, allows for degenerate ones.
_SPARE_ROWS = 8
# The fraction-to-the-boundary rule: a step goes at most this far towards the cone's boundary.
_TO_BOUNDARY = 0.99
_MOST_CENTRING_STEPS = 60


class Variables(NamedTuple):
    """A point or a direction. `slack` is zero on equalities, and both vectors on absent rows."""

    x: Array
    dual: Array
    slack: Array


def residuals(problem: ProgramData, at: Variables) -> tuple[Array, Array]:
    """The dual residual Px + q + Cᵀy and the primal residual Cx + s − d."""
    return problem.dual_residual(at.x, at.dual), at.slack - problem.slack(at.x)


def interior_pair(problem: ProgramData, difference: Array, barrier: Array) -> tuple[Array, Array]:
    """The interior y and s with s − y = `difference` and s∘y = barrier·e."""

    def root(v: Array) -> Array:
        larger = (jnp.abs(v) + jnp.sqrt(v * v + 4 * barrier)) / 2
        return jnp.where(v >= 0, larger, barrier / larger)

    inside = problem.present & ~problem.cone.is_zero
    dual, slack = (problem.cone.map_eigenvalues(root, v) for v in (-difference, difference))
    return jnp.where(inside, dual, 0), jnp.where(inside, slack, 0)


class KKTSystem:
    """Newton's equations at an interior point, factorised. W is the Nesterov-Todd scaling.

        (P + ρ)·dx + Cᵀdy = −r_dual,   C·dx + ds − δ·dy = −r_prim,   ds + WᵀW·dy = −r_cent

    The regularisations ρ and δ make the matrix nonsingular even if P is singular or rows depend on
    each other. They are proximal terms, which shorten a step but leave the solution where it is.
    Bounds only add to the diagonal of P.

    Attributes:
        primal_norm: The size of x.
        dual_norm: The size of the multipliers, as if each row had size one.
    """

    def __init__(self, problem: ProgramData, at: Variables, *, pivoting: bool) -> None:
        self.problem, self.at = problem, at
        cone, units, count = problem.cone, problem.units, problem.rows.shape[0]
        self.scalings = cone.each(lambda cone, s, y: cone.scaling(s, y), at.slack, at.dual)
        orthant = problem.present & cone.is_orthant
        self.inverse_dual = divide(1, jnp.where(orthant, at.dual, 0))
        self.inverse_slack = divide(1, jnp.where(orthant, at.slack, 0))
        self.ratio = at.slack * self.inverse_dual

        # Measured against the iterate, the regularisation does not slow one that diverges.
        self.primal_norm = norm(at.x / units.sizes) + jnp.minimum(1, problem.length_at(at.x))
        self.dual_norm = norm(at.dual * units.rows) + units.gradient
        curvature, tiny = self.dual_norm / self.primal_norm, problem.eps**_PIVOTED_POWER
        share = tiny if pivoting else jnp.where(cone.is_zero, problem.eps**_CONDENSED_POWER, tiny)
        delta = share / curvature * units.rows**2
        diagonal = jnp.where(problem.present, self.ratio + delta, 1)
        self.diagonal = cone.map(diagonal, lambda _, part: jnp.ones_like(part), diagonal)

        bounds = problem.split(jnp.where(problem.present, 1 / self.diagonal, 0))[2:]
        sizes = units.sizes
        diagonal_shift = tiny * curvature + sizes**2 * sum(part for part in bounds if part.size)
        H = problem.hessian().scaled(sizes, sizes).shifted(diagonal_shift)
        R, d = problem.rows.scaled(None, sizes), self.diagonal[:count]
        if not pivoting:
            d = jnp.where(problem.present[:count], d, jnp.inf)
            self.solve = SaddlePoint.of(H, R, d, most_rows=0).factorise(Kind.DEFINITE).solve
            return
        R = R.masked(problem.present[:count], None)
        if cone.groups:
            R = R.columnwise(lambda v: self._scale(v, inverse=True, transpose=True))
        system = SaddlePoint.of(H, R, d, cone.zeros + 2 * problem.size + _SPARE_ROWS)
        self.solve = system.factorise(Kind.QUASIDEFINITE, system.equilibration(curvature)).solve

    def _scale(self, v: Array, **how: bool) -> Array:
        """W or a relative of it on the curved cones. The other rows have W in `diagonal`."""
        return self.problem.cone.map(
            v, lambda _, u, w: w.apply(u, **how), v, scalings=self.scalings
        )

    def direction(self, r_dual: Array, r_prim: Array, r_cent: Array) -> Variables:
        problem, count = self.problem, self.problem.rows.shape[0]
        bottom = self._scale(r_cent - r_prim, inverse=True, transpose=True)
        _, _, lower, upper = problem.split(bottom / self.diagonal)
        top = -r_dual - (lower if lower.size else 0) + (upper if upper.size else 0)
        x, general = self.solve(problem.units.sizes * top, bottom[:count])
        x = problem.units.sizes * x
        C_dx = problem.extend(general, -x, x)
        dual = jnp.concatenate([general, ((C_dx - bottom) / self.diagonal)[count:]])
        dual = jnp.where(problem.present, self._scale(dual, inverse=True), 0)
        # WᵀW of a curved cone is ill-conditioned in every basis, so its ds comes from its rows.
        slack = -r_cent - self.ratio * dual
        slack = problem.cone.map(slack, lambda _, v: v, -r_prim - problem.apply(x))
        return Variables(x, dual, slack)

    def centring_residual(self, barrier: Array, trial: Variables) -> Array:
        """r_cent for s∘y = barrier·e, with Mehrotra's second-order term from a trial direction."""

        def curved(cone: SymmetricCone, dy: Array, ds: Array, w: Scaling) -> Array:
            product = cone.multiply(w.apply(ds, inverse=True, transpose=True), w.apply(dy))
            return w.apply(w.divide(product - barrier * cone.identity(dy.dtype)), transpose=True)

        flat = (trial.slack * trial.dual - barrier) * self.inverse_dual
        return self.at.slack + self.problem.cone.map(
            flat, curved, *trial[1:], scalings=self.scalings
        )

    def inverse_max_step(self, direction: Variables) -> Array:
        """1/α for the step α that reaches the boundary of the cone; zero if none does."""

        def curved(_: SymmetricCone, dy: Array, ds: Array, w: Scaling) -> Array:
            both = jnp.stack([w.apply(dy), w.apply(ds, inverse=True, transpose=True)])
            return jnp.full_like(dy, jnp.max(jax.vmap(w.inverse_max_step)(both)))

        _, dy, ds = direction
        flat = -jnp.minimum(dy * self.inverse_dual, ds * self.inverse_slack)
        rates = self.problem.cone.map(flat, curved, dy, ds, scalings=self.scalings)
        return jnp.max(rates, initial=0)


def central_point(problem: ProgramData, solution: Point, barrier: Array) -> Point:
    """The point of the central path at μ = `barrier`, by damped Newton steps from a solution."""

    def step(carry: tuple[Variables, Array, Array]) -> tuple[Variables, Array, Array]:
        at, _, count = carry
        system = KKTSystem(problem, at, pivoting=True)
        r_cent = system.centring_residual(barrier, jax.tree.map(jnp.zeros_like, at))
        direction = system.direction(*residuals(problem, at), r_cent)
        rate = system.inverse_max_step(direction)
        size = _TO_BOUNDARY / jnp.maximum(rate, _TO_BOUNDARY)
        new = jax.tree.map(lambda v, dv: v + size * dv, at, direction)
        finite = jnp.isfinite(dot(new.x, new.x) + dot(new.dual, new.slack))
        change = jnp.maximum(rate, system.inverse_max_step(jax.tree.map(jnp.negative, direction)))
        # The error after a full step is the square of its relative length.
        return control.select(finite, new, at), finite & (change > problem.eps**0.5), count + 1

    dual, slack = interior_pair(problem, problem.slack(solution.x) - solution.dual, barrier)
    start = Variables(solution.x, jnp.where(problem.cone.is_zero, solution.dual, dual), slack)
    end = control.while_loop(
        lambda carry: carry[1] & (carry[2] < _MOST_CENTRING_STEPS),
        step,
        (start, jnp.bool(True), jnp.int32(0)),
    )[0]
    return Point(end.x, end.dual)
