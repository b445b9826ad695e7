"""The first- and second-order optimality conditions at a given point, for people to read."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.core import Layout, Struct, is_concrete
from jaxopt_lite.engine import Multipliers
from jaxopt_lite.linalg import divide, max_norm, or_one
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import sizes

# A scaled multiplier and a scaled slack that are within this factor of each other are both zero.
_CLEAR_MARGIN = 100.0
# The curvature must hold over this many Newton steps, which tells x² from x³ and x⁴ near zero.
_NEWTON_STEPS = 4.0
_MOST_NAMES = 12


class KKTReport(Struct):
    """What `check_kkt` finds. It is a pytree of arrays, and prints as a table.

    Attributes:
        satisfied: Whether the KKT conditions hold to `tol`, each on its scale in `optimality`.
        stationarity: The largest entry of the Lagrangian's gradient, in magnitude.
        feasibility: The largest violation of a constraint or a bound.
        complementarity: The largest product of a multiplier and its inequality or bound.
        dual_feasibility: The most by which a multiplier that must be nonnegative is negative.
        active: A `Multipliers` of booleans: the constraints that hold with equality.
        licq: Whether the gradients of the active constraints are linearly independent, which
            makes the multipliers unique. A variable with equal bounds counts once.
        strict_complementarity: Whether every active inequality and bound has a positive multiplier.
        curvature: The least eigenvalue of the Lagrangian's Hessian along the equalities and the
            constraints with positive multipliers; infinite if they leave no direction.
        second_order_necessary: False if the Lagrangian curves down along all active constraints.
            With LICQ, x is then no minimum.
        second_order_sufficient: Whether the KKT conditions hold and `curvature` is clearly
            positive, so that x is a strict local minimum.
    """

    satisfied: Array
    stationarity: Array
    feasibility: Array
    complementarity: Array
    dual_feasibility: Array
    active: Multipliers
    licq: Array
    strict_complementarity: Array
    curvature: Array
    second_order_necessary: Array
    second_order_sufficient: Array

    def __repr__(self) -> str:
        if not isinstance(self.satisfied, Array | np.ndarray) or not is_concrete(self):
            return super().__repr__()
        if self.satisfied.ndim:
            return (
                f"KKT reports of {self.satisfied.size} problems: the conditions hold in "
                f"{np.sum(self.satisfied)}, LICQ in {np.sum(self.licq)}, and "
                f"{np.sum(self.second_order_sufficient)} are strict local minima"
            )
        names = _names(self.active)
        if len(names) > _MOST_NAMES:
            names[_MOST_NAMES:] = [f"and {len(names) - _MOST_NAMES} more"]
        weak = "" if self.strict_complementarity else " (some with a zero multiplier)"
        rows = {
            "stationarity": f"{self.stationarity:.1e}",
            "feasibility": f"{self.feasibility:.1e}",
            "complementarity": f"{self.complementarity:.1e}",
            "dual feasibility": f"{self.dual_feasibility:.1e}",
            "active": (", ".join(names) or "none") + weak,
            "LICQ": "holds" if self.licq else "fails: the active gradients are dependent",
            "least curvature": f"{self.curvature:.3g}",
            "second order": self._verdict(),
        }
        title = f"The KKT conditions {'hold' if self.satisfied else 'do not hold'}"
        return "\n".join([title, *(f"  {name:<17} {text}" for name, text in rows.items())])

    def _verdict(self) -> str:
        if not self.satisfied:
            return "does not apply"
        if self.second_order_sufficient:
            return "sufficient conditions hold: a strict local minimum"
        if self.second_order_necessary:
            return "only the necessary conditions hold: undecided"
        return f"necessary conditions fail: {'' if self.licq else 'probably '}not a minimum"


def _names(active: Multipliers) -> list[str]:
    return [
        kind + jax.tree_util.keystr(path) + (str(index.tolist()) if index.size else "")
        for kind, tree in active._asdict().items()
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.argwhere(np.asarray(leaf))
    ]


@jax.jit
def examine(
    problem: Constrained, x: Array, y: Array, lower: Array, upper: Array, tol: Array
) -> KKTReport:
    """The report at x, for the multipliers y of the constraints and those of the bounds."""
    n, m, box = problem.size, problem.constraint_count, problem.box
    point = problem.evaluate(x, y)
    measure = problem.measure(point, None, tol)
    # No path shows how large x has been. Where a solve is degenerate, it leaves a zero at √tol.
    extents = sizes(measure.scales.extents) * (problem.default_tol**0.5 / problem.max_rounding)
    scales = measure.scales._replace(extents=extents)
    measure = problem.verify(point, measure._replace(scales=scales), tol, jnp.bool(True))
    terms = measure.scales.terms[:n]
    least = jnp.minimum(problem.margin(tol) * or_one(max_norm(terms)), 1)
    gap = problem.gap_scale(point, least)
    residual = point.lagrangian_gradient - lower + upper

    # From here on the bounds are inequalities like the others.
    identity, size = jnp.eye(n, dtype=x.dtype), sizes(x)
    normals = jnp.concatenate([problem.jacobian(x).dense(), -identity, identity])
    values = jnp.concatenate([point.constraints, box.lower - x, x - box.upper])
    duals = jnp.concatenate([y, lower, upper])
    signed = jnp.arange(m + 2 * n) >= problem.eq_count
    gaps = jnp.where(signed & (duals != 0), duals * values, 0)
    negative = jnp.where(signed, jnp.minimum(duals, 0), 0)

    slopes = jnp.max(jnp.abs(normals * size), axis=1)
    slack = jnp.where(values < 0, divide(-values, slopes, jnp.inf), 0)
    scaled_duals = duals * slopes / gap
    active = ~signed | (slack <= jnp.clip(_CLEAR_MARGIN * scaled_duals, tol, jnp.sqrt(tol)))
    fixed = box.lower == box.upper
    binding = active & (scaled_duals > jnp.maximum(tol, _CLEAR_MARGIN * slack))
    binding |= ~signed | jnp.pad(jnp.tile(fixed, 2), (m, 0))

    errors = [measure.optimality, max_norm(gaps) / gap, max_norm(negative * slopes) / gap]
    allowed = jnp.maximum(least * problem.gradient_scale(point), terms)
    satisfied = jnp.all(jnp.stack(errors) <= tol) & jnp.all(jnp.abs(residual) <= tol * allowed)

    hessian = problem.hessian(x, y).dense()
    rank, tangents = _null_space(normals, active, tol)
    lowest, margin = _least_curvature(problem, x, y, residual, hessian, tangents)
    tangents = _null_space(normals, binding, tol)[1]
    curvature, uncertainty = _least_curvature(problem, x, y, residual, hessian, tangents)
    return KKTReport(
        satisfied=satisfied,
        stationarity=max_norm(residual),
        feasibility=max_norm(jnp.where(signed, jnp.maximum(values, 0), values)),
        complementarity=max_norm(gaps),
        dual_feasibility=max_norm(negative),
        active=_as_flags(problem, active),
        licq=rank == jnp.sum(active) - jnp.sum(fixed),
        strict_complementarity=jnp.all(binding == active),
        curvature=curvature,
        second_order_necessary=lowest >= -margin,
        second_order_sufficient=satisfied & (curvature > uncertainty),
    )


def _null_space(normals: Array, chosen: Array, tol: Array) -> tuple[Array, Array]:
    """The rank of the chosen rows, and orthonormal rows for their null space among zero rows."""
    lengths = jnp.linalg.norm(normals, axis=1, keepdims=True)
    rows = jnp.where(chosen[:, None], divide(normals, lengths), 0)
    _, singular, basis = jnp.linalg.svd(rows, full_matrices=False)
    return jnp.sum(singular > tol), jnp.where((singular > tol)[:, None], 0, basis)


def _least_curvature(
    problem: Constrained, x: Array, y: Array, residual: Array, hessian: Array, tangents: Array
) -> tuple[Array, Array]:
    """The least eigenvalue along `tangents`, and how far it may be from that at the solution."""
    unused = jnp.all(tangents == 0, axis=1)
    with jax.default_matmul_precision("highest"):
        reduced = tangents @ hessian @ tangents.T
        tiny = jnp.finfo(x.dtype).tiny ** 0.5
        upper_bound = jnp.sum(jnp.abs(reduced)) * 2 + max_norm(hessian) + tiny
        eigenvalues, vectors = jnp.linalg.eigh(reduced + jnp.diag(unused * upper_bound))
        least, direction = eigenvalues[0], vectors[:, 0] @ tangents
        step = _NEWTON_STEPS * divide(direction @ residual, least)

        def curvature(side: Array) -> Array:
            moved = problem.box.clip(x + side * step * direction)
            return direction @ problem.hessian_product(moved, y)(direction)

        drift = max_norm(jax.vmap(curvature)(jnp.array([-1, 1], x.dtype)) - least)
    uncertainty = drift + 10 * problem.size * problem.eps * max_norm(hessian)
    return jnp.where(jnp.all(unused), jnp.inf, least), jnp.where(jnp.all(unused), 0, uncertainty)


def _as_flags(problem: Constrained, flags: Array) -> Multipliers:
    """A flag for each row, shaped like the multipliers."""
    n, m = problem.size, problem.constraint_count
    parts = jnp.split(flags.astype(problem.dtype), [problem.eq_count, m, m + n])
    layouts = [Layout.of(f and f.outputs) for f in (problem.eq, problem.ineq)]
    layouts += [] if problem.bounds is None else [problem.layout] * 2
    shaped = Multipliers(*map(Layout.unflatten, layouts, parts))
    return jax.tree.map(lambda leaf: leaf != 0, shaped)
