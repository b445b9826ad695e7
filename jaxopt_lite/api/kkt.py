"""Check a solution against the optimality conditions."""

import jax
import jax.numpy as jnp

from jaxopt_lite.core import Layout, PyTree, Scalar, as_floats, settings
from jaxopt_lite.engine import Solution
from jaxopt_lite.linalg import require_fits
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.report import KKTReport, examine
from jaxopt_lite.problems.minimization.form import Minimization
from jaxopt_lite.problems.problem import Problem

# Looser than a solve's default, since the report estimates the problem's scales afresh.
_TOL_IN_DOUBLE, _TOL_IN_SINGLE = 1e-6, 1e-4


@settings.defaults()
def check_kkt(problem: Problem, solution: Solution, *, tol: Scalar | None = None) -> KKTReport:
    """Report on the first- and second-order optimality conditions at a solution.

    Everything is computed afresh from `solution.x` and `solution.multipliers`, with dense
    matrices. It works under `jit`; for a batch of solutions, `vmap` it.

    Args:
        problem: A `Problem`, with any of `bounds`, `eq` and `ineq`, or none.
        solution: Its solution, successful or not.
        tol: What counts as zero, on the scales of `optimality`. By default 1e-6 in float64 and
            1e-4 in float32.

    Examples:
        >>> problem = jl.Problem(lambda x: x[0] - x[1] ** 2, bounds=(-1.0, 1.0))
        >>> solution = jl.solve(problem, jnp.zeros(2))  # It lands on a saddle.
        >>> report = jl.check_kkt(problem, solution)
        >>> print(report.satisfied, report.active.lower, report.second_order_necessary)
        True [ True False] False

    References:
        Nocedal and Wright, *Numerical Optimization*, 2006, sections 12.3 and 12.5.
    """
    if not isinstance(problem, Problem) or not isinstance(solution, Solution):
        raise TypeError(
            f"check_kkt got a {type(problem).__name__} and a {type(solution).__name__}; it needs "
            "a jl.Problem, built from the arguments of minimize, and then its Solution."
        )
    if jnp.ndim(solution.status):
        raise ValueError(
            f"solution is a batch of shape {jnp.shape(solution.status)}; check_kkt takes one. "
            "Call it under jax.vmap."
        )
    x = as_floats(solution.x, "solution.x")
    form, _ = problem.bind(x)
    if isinstance(form, Minimization) and form.kind in ("smooth", "bound-constrained"):
        form = Constrained.of(form)
    if not isinstance(form, Constrained):
        raise ValueError(
            f"check_kkt cannot check a {form.kind} problem, which has no multipliers. State the "
            "set with bounds, eq and ineq, or read solution.optimality."
        )

    normals = form.constraint_count + 2 * form.size, form.size
    require_fits(normals, form.dtype, "check_kkt", "solution.optimality")

    def flat(name: str, like: PyTree) -> jax.Array:
        given, layout = getattr(solution.multipliers, name), Layout.of(like)
        if given is None:
            return jnp.zeros(layout.size, form.dtype)
        needed, found = (jax.tree.map(jnp.shape, tree) for tree in (like, given))
        if needed != found:
            raise ValueError(
                f"solution.multipliers.{name} has shapes {found}, but this problem needs "
                f"{needed}. Pass the problem that was solved."
            )
        return layout.flatten(given, form.dtype)

    eq, ineq = (flat(name, f and f.outputs) for name, f in (("eq", form.eq), ("ineq", form.ineq)))
    if tol is None:
        tol = _TOL_IN_DOUBLE if form.is_double else _TOL_IN_SINGLE
    point, multipliers = form.layout.flatten(x), jnp.concatenate([eq, ineq])
    vectors = point, multipliers, flat("lower", x), flat("upper", x)
    return examine(*jax.lax.stop_gradient((form, *vectors, jnp.asarray(tol, form.dtype))))
