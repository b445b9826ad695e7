"""How good a point of a convex program is, and whether a ray proves that there is no solution."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Status, first_status
from jaxopt_lite.engine import Measure
from jaxopt_lite.linalg import divide, dot, max_norm
from jaxopt_lite.problems.convex.data import Point, ProgramData

# The objective has often lost a large constant, as ‖Mx − y‖² does, and then its value overstates
# how large a gap is harmless. Where the precision allows, only this share of the value counts.
_VALUE_SHARE = 1e-3
# Sums of products are trusted to this many roundings.
_ROUNDINGS = 8
# Rounding may explain a gap of this many tolerances; with no cap, a diverged iterate would pass.
_MOST_ROUNDING_GAP = 30


def measure_point(problem: ProgramData, point: Point, lenient: bool = False) -> Measure:
    """The largest of the relative primal residual, dual residual and gap.

    `lenient` is for a point where a method stalled: the gap is then relative to the whole value,
    and what rounding alone explains is discounted.
    """
    value = problem.value(point.x)
    problem, point = lax.stop_gradient((problem, point))
    cone, units, magnitudes = problem.cone, problem.units, problem.rows.magnitudes()
    x, dual = point.x, problem.admissible(point.dual)

    slack, length = problem.slack(x), problem.length_at(x)
    row_terms = problem.extend(magnitudes.matvec(jnp.abs(x)), jnp.abs(x), jnp.abs(x))
    row_scale = cone.reduce_per_cone(row_terms) + jnp.minimum(1, units.rows * length)
    primal_error = max_norm((slack - cone.project(slack)) / row_scale)

    r_dual = problem.dual_residual(x, dual)
    column_terms = jnp.abs(problem.q) + problem.gather(magnitudes, jnp.abs(dual), 1)
    if problem.P is not None:
        column_terms += problem.P.magnitudes().matvec(jnp.abs(x))
    dual_error = max_norm(r_dual / (column_terms + jnp.minimum(1, units.gradient / units.sizes)))

    # These terms add up to the duality gap. Their magnitudes cannot hide an error by cancelling.
    gap = jnp.abs(dot(x, r_dual)) + jnp.sum(jnp.abs(cone.reduce_per_cone(dual * slack, jnp.mean)))
    strict = problem.is_double and problem.is_direct and not cone.groups and not lenient
    gap_scale = jnp.minimum(1, units.gradient * length)
    gap_scale += (_VALUE_SHARE if strict else 1) * jnp.abs(lax.stop_gradient(value))
    if lenient:
        noise = problem.eps * (dot(jnp.abs(x), column_terms) + dot(jnp.abs(dual), row_terms))
        gap_scale += jnp.minimum(noise / problem.default_tol, _MOST_ROUNDING_GAP * gap_scale)
    optimality = jnp.maximum(jnp.maximum(primal_error, dual_error), gap / gap_scale)
    return Measure(value, optimality, optimality, first_status())


def certified_status(problem: ProgramData, ray: Point) -> Array:
    """The status that a ray proves, or `RUNNING`."""
    return first_status(
        (proves_infeasible(problem, ray.dual), Status.INFEASIBLE),
        (proves_unbounded(problem, ray.x), Status.UNBOUNDED),
        (shows_negative_curvature(problem, ray.x), Status.INVALID),
    )


def proves_infeasible(problem: ProgramData, dual: Array) -> Array:
    """Farkas's lemma: Cᵀy = 0 and dᵀy < 0, for a y in the dual cone."""
    units, dual = problem.units, problem.admissible(dual)
    terms = problem.finite_rhs * dual
    error = max_norm(problem.transpose(dual) * units.sizes / units.columns)
    return _is_certificate(problem, terms, divide(error, dot(jnp.abs(dual), units.rows)))


def proves_unbounded(problem: ProgramData, x: Array) -> Array:
    """Px = 0, −Cx in the cone and qᵀx < 0."""
    units = problem.units
    slack = jnp.where(problem.present, -problem.apply(x), 0)
    error = max_norm((slack - problem.cone.project(slack)) / units.rows)
    scaled = x / units.sizes
    error = divide(error, max_norm(scaled * units.columns))
    proof = _is_certificate(problem, problem.q * x, error)
    if problem.P is None:
        return proof
    # Any curvature above rounding ends the descent somewhere, however far away.
    rounding = _ROUNDINGS * problem.eps * dot(scaled, units.hessian_rows * scaled)
    return proof & (dot(x, problem.hessian_product(x)) <= rounding)


def shows_negative_curvature(problem: ProgramData, x: Array) -> Array | bool:
    """A P that is not dense cannot be factorised, so its convexity is tested along the way."""
    if problem.is_direct:
        return False
    units = problem.units
    tolerance = problem.eps**0.25 * units.curvature * jnp.sum((x / units.sizes) ** 2)
    return dot(x, problem.hessian_product(x)) < -tolerance


def _is_certificate(problem: ProgramData, terms: Array, error: Array) -> Array:
    """Whether the terms have a negative sum, by a relative margin that dwarfs a relative error."""
    margin = divide(-jnp.sum(terms), jnp.sum(jnp.abs(terms)))
    allowed = jnp.maximum(problem.default_tol * margin, _ROUNDINGS * problem.eps)
    return (margin > problem.eps ** (2 / 3)) & (error <= allowed)
