"""CUTEst (Gould, Orban and Toint): unconstrained, bounded and constrained minimisation."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import nnls

import jaxopt_lite as jl
from benchmarks.suites import cutest_peers, sif
from benchmarks.suites.common import Case, cached, read_table, timed_solve

MAX_VARIABLES = 100
FEASIBILITY = 1e-6
VALUE_TOLERANCE = 1e-5
STATIONARITY = 1e-4
# On a badly scaled problem, a gradient is excused if this relative change of x explains it.
ROUNDING = 1e-10


@dataclass(frozen=True)
class Problem:
    """Minimise fun(x) with eq(x) = 0, ineq(x) ≤ 0 and lower ≤ x ≤ upper, on a flat vector."""

    name: str
    fun: Callable
    x0: np.ndarray
    eq: Callable  # of size zero if there are none, like ineq
    ineq: Callable
    lower: np.ndarray
    upper: np.ndarray

    @property
    def constraints(self):
        """The keywords for `jl.minimize`: only those that the problem has."""
        functions = {"eq": self.eq, "ineq": self.ineq}
        present = {k: f for k, f in functions.items() if jax.eval_shape(f, self.x0).size}
        if np.isfinite([self.lower, self.upper]).any():
            present["bounds"] = (self.lower, self.upper)
        return present

    @functools.cached_property
    def linearize(self):
        """x -> ((fun, eq, ineq), their derivatives), as NumPy arrays."""

        def values(x):
            return self.fun(x), self.eq(x), self.ineq(x)

        both = jax.jit(lambda x: (values(x), jax.jacfwd(values)(x)))
        return lambda x: jax.tree.map(np.array, both(np.asarray(x, float)))

    @functools.cached_property
    def hessian(self):
        """(x, weight of fun, multipliers of eq, of ineq) -> the Lagrangian's Hessian."""

        def lagrangian(x, weight, on_eq, on_ineq):
            return weight * self.fun(x) + on_eq @ self.eq(x) + on_ineq @ self.ineq(x)

        return jax.jit(jax.hessian(lagrangian))

    def value_and_violation(self, x):
        (value, eq, ineq), _ = self.linearize(x)
        excess = np.concatenate([np.abs(eq), ineq, self.lower - x, x - self.upper, [0.0]])
        return float(value), float(excess.max())


def load(name):
    source = sif.problem_class(name)()
    x0, unravel = ravel_pytree(source.y0)

    def flat(tree):
        return ravel_pytree(tree)[0].astype(float)

    def fun(x):
        return jnp.reshape(source.objective(unravel(x.astype(x0.dtype)), source.args), ())

    def constraint(x):
        if not hasattr(source, "constraint"):
            return None, None
        return source.constraint(unravel(x.astype(x0.dtype)))

    if not jnp.issubdtype(x0.dtype, jnp.floating):
        x0, unravel = ravel_pytree(jax.tree.map(lambda leaf: 1.0 * leaf, source.y0))
    lower, upper = getattr(source, "bounds", None) or (-np.inf, np.inf)
    return Problem(
        name,
        fun,
        np.array(x0, float),
        eq=lambda x: flat(constraint(x)[0]),
        ineq=lambda x: -flat(constraint(x)[1]),  # the package's inequalities are ≥ 0
        lower=np.full(x0.size, np.asarray(flat(lower))),
        upper=np.full(x0.size, np.asarray(flat(upper))),
    )


def stationarity(problem, x):
    """The relative KKT residual at x, with multipliers fitted here and not by the solver."""
    (_, eq, ineq), (gradient, eq_jacobian, ineq_jacobian) = problem.linearize(x)
    identity = np.eye(x.size)
    normals = np.vstack([eq_jacobian, -eq_jacobian, ineq_jacobian, -identity, identity])
    slack = np.concatenate([0 * eq, 0 * eq, -ineq, x - problem.lower, problem.upper - x])
    if not (np.isfinite(gradient).all() and np.isfinite(normals).all()):
        return np.inf
    # A multiplier costs its product with the slack, so no active set need be guessed.
    lengths = np.linalg.norm(normals, axis=1)
    near = np.flatnonzero((slack <= lengths * (1 + np.abs(x).max())) & (lengths > 0))
    near = near[np.argsort(slack[near] / lengths[near])][: 2 * eq.size + 4 * x.size]
    gaps = np.maximum(slack[near], 0) / (1 + np.abs(x).max())
    multipliers = np.zeros(slack.size)
    if near.size:
        columns = np.vstack([normals[near].T, np.diag(gaps)]) / lengths[near]
        target = np.concatenate([-gradient, 0 * gaps])
        multipliers[near] = nnls(columns, target, maxiter=100 * near.size)[0] / lengths[near]
    residual = np.abs(gradient + multipliers @ normals)
    scale = max(1.0, np.abs(gradient).max())
    if residual.max() > STATIONARITY * scale:
        plus, minus, on_ineq, _ = np.split(multipliers, np.cumsum([eq.size, eq.size, ineq.size]))
        hessian = np.nan_to_num(problem.hessian(x, 1.0, plus - minus, on_ineq), posinf=0, neginf=0)
        residual = residual - ROUNDING * np.abs(hessian) @ np.abs(x)
    return max(residual.max(), (multipliers[near] * gaps).max(initial=0.0)) / scale


def meets_rule(value, violation, best):
    return violation <= FEASIBILITY and value <= best + VALUE_TOLERANCE * max(1, abs(best))


def run(name, best, method=None):
    problem = load(name)
    constraints = problem.constraints
    solution, outcome = timed_solve(
        lambda x0: jl.minimize(problem.fun, x0, method=method, **constraints), problem.x0
    )
    x = np.asarray(solution.x)
    value, violation = problem.value_and_violation(x)
    residual = stationarity(problem, x)
    optimal = violation <= FEASIBILITY and residual <= STATIONARITY
    outcome.solved = meets_rule(value, violation, best)
    outcome.false_success = bool(solution.success) and not optimal
    outcome.detail = f"n={x.size} best={best:.7g} violation={violation:.0e} kkt={residual:.0e}"
    return outcome


def small_problems():
    """The kind of every minimisation problem of the package that is small enough.

    This builds them all, which takes a few minutes, so callers cache it.
    """
    kinds = {}
    for name, module in sif.index().items():
        if "_nonlinear_equations" not in module:
            source = sif.problem_class(name)()
            if ravel_pytree(source.y0)[0].size <= MAX_VARIABLES:
                kinds[name] = sif.kind(source)
            jax.clear_caches()
    return kinds


def peer_reference(name):
    """A row like the table's: the lowest feasible value of any peer, and who reached it."""
    problem = load(name)
    reached = {k: problem.value_and_violation(x) for k, x in cutest_peers.solve(problem).items()}
    feasible = [f for f, violation in reached.values() if violation <= FEASIBILITY and f == f]
    if feasible:
        best = min(feasible)
    else:  # Only as a last resort: some of the package's values belong to another variant.
        expected = sif.problem_class(name)().expected_objective_value
        best = np.nan if expected is None else float(expected)
    solved_by = [peer for peer, result in reached.items() if meets_rule(*result, best)]
    return {"name": name, "best": best, "solved_by": " ".join(solved_by)}


def unlisted_rows(suite, listed, options):
    for name, kind in sorted(cached(options.cache / "cutest.json", small_problems).items()):
        if kind == suite and name not in listed and options.selects(name):
            path = options.cache / "cutest" / f"{name}.json"
            yield cached(path, functools.partial(peer_reference, name))


def cases(suite, options):
    table = read_table(options.data_dir / "cutest.csv")
    rows = [row for row in table if row["kind"] == suite and options.selects(row["name"])]
    if options.unlisted:
        rows = unlisted_rows(suite, {row["name"] for row in table}, options)
    for row in rows:
        solve = functools.partial(run, row["name"], float(row["best"]), options.method)
        yield Case(row["name"], solve, row["solved_by"].split())
