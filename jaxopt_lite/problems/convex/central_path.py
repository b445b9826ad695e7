"""Newton's method on the equations of the central path of a convex program.

    Px + q + Cᵀy = 0,   Cx + s = d,   s∘y = μe

The interior-point method follows this path to μ = 0, and `smoothing=κ` differentiates at μ = κ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.cones.base import Curved, Scaling
from jaxopt_lite.core import control
from jaxopt_lite.linalg.products import divide, dot, norm
from jaxopt_lite.linalg.saddle import SaddlePoint
from jaxopt_lite.linalg.system import Kind
from jaxopt_lite.problems.convex.data import Point, ProgramData

# The system is regularised by eps to these powers. Pivoting needs only just more than rounding;
# condensing turns a regularisation δ into an error eps/δ, and the square root balances the two.
_PIVOTED_POWER, _CONDENSED_POWER = 7 / 8, 1 / 2
# A vertex has n active rows. Twice that, and a few, leaves room for degenerate ones.
_SPARE_ROWS = 8
# A step goes this share of the way to the boundary of the cone.
_STEP_SHARE = 0.99
_MOST_CENTRING_STEPS = 60


class Triple(NamedTuple):
    """A point or a direction. `slack` is zero on equalities, and both vectors on absent rows."""

    x: Array
    dual: Array
    slack: Array


def central_identity(problem: ProgramData) -> Array:
    """The e of s∘y = μe."""
    return jnp.where(problem.present, problem.cone.identity(problem.dtype), 0)


def residuals(problem: ProgramData, at: Triple) -> tuple[Array, Array]:
    """Px + q + Cᵀy and Cx + s − d."""
    gradient = problem.curve(at.x) + problem.q + problem.transpose(at.dual)
    return gradient, at.slack - problem.slack(at.x)


def lift(problem: ProgramData, difference: Array, barrier: Array) -> tuple[Array, Array]:
    """The interior y and s with s − y = `difference` and s∘y = barrier·e."""

    def root(v: Array) -> Array:
        larger = (jnp.abs(v) + jnp.sqrt(v * v + 4 * barrier)) / 2
        return jnp.where(v >= 0, larger, barrier / larger)

    inside = problem.present & ~problem.cone.is_zero
    dual, slack = (problem.cone.map_eigenvalues(root, v) for v in (-difference, difference))
    return jnp.where(inside, dual, 0), jnp.where(inside, slack, 0)


class Linearisation:
    """Newton's equations at an interior point, factorised. W is the Nesterov-Todd scaling.

        (P + ρ)·dx + Cᵀdy = −gradient,   C·dx + ds − δ·dy = −excess,   ds + WᵀW·dy = −pull

    ρ and δ make the matrix regular even if P is singular or rows depend on each other. They are
    proximal terms, which shorten a step but leave the solution where it is. Bounds only add to
    the diagonal of P.

    Attributes:
        length: The size of x.
        force: The size of the multipliers, as if each row had size one.
    """

    def __init__(self, problem: ProgramData, at: Triple, *, pivoting: bool) -> None:
        self.problem, self.at = problem, at
        cone, units, count = problem.cone, problem.units, problem.rows.shape[0]
        self.scalings = cone.each(lambda cone, s, y: cone.scaling(s, y), at.slack, at.dual)
        flat = problem.present & cone.is_orthant
        self.per_dual = divide(1, jnp.where(flat, at.dual, 0))
        self.per_slack = divide(1, jnp.where(flat, at.slack, 0))
        self.ratio = at.slack * self.per_dual

        # Measured against the iterate, the regularisation does not hold back one that diverges.
        self.length = norm(at.x / units.sizes) + jnp.minimum(1, problem.length_at(at.x))
        self.force = norm(at.dual * units.rows) + units.force
        stiffness, tiny = self.force / self.length, problem.eps**_PIVOTED_POWER
        share = tiny if pivoting else jnp.where(cone.is_zero, problem.eps**_CONDENSED_POWER, tiny)
        self.softness = share / stiffness * units.rows**2
        diagonal = jnp.where(problem.present, self.ratio + self.softness, 1)
        self.diagonal = cone.map(diagonal, lambda _, part: jnp.ones_like(part), diagonal)

        bounds = problem.split(jnp.where(problem.present, 1 / self.diagonal, 0))[2:]
        sizes = units.sizes
        added = tiny * stiffness + sizes**2 * sum(part for part in bounds if part.size)
        H = problem.hessian().scaled(sizes, sizes).shifted(added)
        R, d = problem.rows.scaled(None, sizes), self.diagonal[:count]
        if not pivoting:
            d = jnp.where(problem.present[:count], d, jnp.inf)
            self.solve = SaddlePoint.of(H, R, d, most_rows=0).factorise(Kind.DEFINITE).solve
            return
        R = R.masked(problem.present[:count], None)
        if cone.groups:
            R = R.columnwise(lambda v: self._scale(v, inverse=True, transpose=True))
        system = SaddlePoint.of(H, R, d, cone.zeros + 2 * problem.size + _SPARE_ROWS)
        self.solve = system.factorise(Kind.GENERAL, system.equilibration(stiffness)).solve

    def _scale(self, v: Array, **how: bool) -> Array:
        """W or a relative of it on the curved cones. The other rows have W in `diagonal`."""
        return self.problem.cone.map(v, lambda _, u, w: w.apply(u, **how), v, extra=self.scalings)

    def direction(self, gradient: Array, excess: Array, pull: Array) -> Triple:
        problem, count = self.problem, self.problem.rows.shape[0]
        bottom = self._scale(pull - excess, inverse=True, transpose=True)
        _, _, lower, upper = problem.split(bottom / self.diagonal)
        top = -gradient - (lower if lower.size else 0) + (upper if upper.size else 0)
        x, general = self.solve(problem.units.sizes * top, bottom[:count])
        x = problem.units.sizes * x
        moved = problem.extend(general, -x, x)
        dual = jnp.concatenate([general, ((moved - bottom) / self.diagonal)[count:]])
        dual = jnp.where(problem.present, self._scale(dual, inverse=True), 0)
        # WᵀW of a curved cone is ill-conditioned in every basis, so its ds comes from its rows.
        slack = -pull - self.ratio * dual
        return Triple(x, dual, problem.cone.map(slack, lambda _, v: v, -excess - problem.apply(x)))

    def pull(self, barrier: Array, trial: Triple) -> Array:
        """What aims a direction at s∘y = barrier·e, given the second-order term of a trial one."""

        def curved(cone: Curved, dy: Array, ds: Array, w: Scaling) -> Array:
            product = cone.multiply(w.apply(ds, inverse=True, transpose=True), w.apply(dy))
            return w.apply(w.divide(product - barrier * cone.identity(dy.dtype)), transpose=True)

        flat = (trial.slack * trial.dual - barrier) * self.per_dual
        return self.at.slack + self.problem.cone.map(flat, curved, *trial[1:], extra=self.scalings)

    def approach(self, direction: Triple) -> Array:
        """1/α for the step α that reaches the boundary of the cone; zero if none does."""

        def curved(_: Curved, dy: Array, ds: Array, w: Scaling) -> Array:
            both = jnp.stack([w.apply(dy), w.apply(ds, inverse=True, transpose=True)])
            return jnp.full_like(dy, jnp.max(jax.vmap(w.approach)(both)))

        flat = -jnp.minimum(direction.dual * self.per_dual, direction.slack * self.per_slack)
        rates = self.problem.cone.map(flat, curved, *direction[1:], extra=self.scalings)
        return jnp.max(rates, initial=0)


def central_point(problem: ProgramData, solution: Point, barrier: Array) -> Point:
    """The point of the central path at μ = `barrier`, by damped Newton steps from a solution."""

    def step(carry: tuple[Triple, Array, Array]) -> tuple[Triple, Array, Array]:
        at, _, count = carry
        system = Linearisation(problem, at, pivoting=True)
        pull = system.pull(barrier, jax.tree.map(jnp.zeros_like, at))
        direction = system.direction(*residuals(problem, at), pull)
        rate = system.approach(direction)
        size = _STEP_SHARE / jnp.maximum(rate, _STEP_SHARE)
        new = jax.tree.map(lambda v, dv: v + size * dv, at, direction)
        finite = jnp.isfinite(dot(new.x, new.x) + dot(new.dual, new.slack))
        change = jnp.maximum(rate, system.approach(jax.tree.map(jnp.negative, direction)))
        # The error after a full step is the square of its relative length.
        return control.select(finite, new, at), finite & (change > problem.eps**0.5), count + 1

    dual, slack = lift(problem, problem.slack(solution.x) - solution.dual, barrier)
    start = Triple(solution.x, jnp.where(problem.cone.is_zero, solution.dual, dual), slack)
    end = control.while_loop(
        lambda carry: carry[1] & (carry[2] < _MOST_CENTRING_STEPS),
        step,
        (start, jnp.bool(True), jnp.int32(0)),
    )[0]
    return Point(end.x, end.dual)
