"""Iterates in the plane, over the problem's contours and constraints."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxopt_lite.core import PyTree
from jaxopt_lite.engine import Form
from jaxopt_lite.plot import canvas
from jaxopt_lite.plot.canvas import Solutions
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.minimization.form import Minimization
from jaxopt_lite.problems.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 300
# Contours at these quantiles of the values suit any scale, and crowd round the minima.
_QUANTILES = np.linspace(0.05, 0.98, 14) ** 2
_MARGIN = 0.2
_SHADE: dict[str, canvas.Style] = {"alpha": 0.15, "zorder": 0}


class _Fields(NamedTuple):
    value: Array
    equalities: Array  # each is zero on its curve
    violation: Array  # positive outside the feasible region


def iterates(
    problem: Problem | Callable[..., Array],
    solutions: Solutions,
    *,
    limits: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the paths of solves in two variables, over the contours of the objective.

    The region that `bounds`, `domain`, `prox` or `ineq` rules out is shaded, and each equality is
    a dashed curve. A ring marks each start, and a star each end.

    Args:
        problem: A `jl.Problem`, or just the objective. The solutions may come from any call
            whose x has the same structure, such as `solve_qp` or `least_squares`.
        solutions: A solution from `trace=True`, or a dictionary of them by label. A batch gets a
            path for each problem.
        limits: `((left, right), (bottom, top))`; by default, a little more than the paths cover.
        ax: Where to draw; by default, a new figure.

    Returns:
        The Matplotlib axes.
    """
    if callable(problem):
        problem = Problem(problem)
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem is a {type(problem).__name__}; state what to draw as a jl.Problem or a "
            "function. The solutions may still come from any call."
        )
    traces = canvas.traces_of(solutions)
    paths = {label: _coordinates(trace.x) for label, trace in traces.items()}
    limits = _default_limits(list(paths.values())) if limits is None else np.asarray(limits, float)
    if limits.shape != (2, 2) or not (limits[:, 0] < limits[:, 1]).all():
        raise ValueError(f"limits is {limits.tolist()}; give ((left, right), (bottom, top)).")

    ax = canvas.axes(ax)
    start = jax.tree.map(lambda leaf: leaf[0, 0], next(iter(traces.values())).x)
    _draw_problem(ax, problem, start, limits)
    for label, path in paths.items():
        style = {"marker": ".", "markersize": 4, "linewidth": 1}
        colour = canvas.draw_lines(ax, label, path[..., 0], path[..., 1], **style)
        last = np.isfinite(path).all(axis=-1).cumsum(axis=1).argmax(axis=1)
        ax.scatter(*path[:, 0].T, facecolors="white", edgecolors=colour, zorder=3)
        ends = path[np.arange(len(path)), last]
        ax.scatter(ends[:, 0], ends[:, 1], 130, marker="*", color=colour, edgecolors="k", zorder=3)
    names = _names(start)
    ax.set(xlim=limits[0], ylim=limits[1], xlabel=names[0], ylabel=names[1])
    canvas.add_legend(ax)
    return ax


def _coordinates(x: PyTree) -> np.ndarray:
    """The iterates, shaped (problems, steps, 2), in the order of the solver's flat vector."""
    columns = []
    for leaf in jax.tree.leaves(x):
        leaf = leaf.reshape(*leaf.shape[:2], -1)
        columns += [leaf.real, leaf.imag] if np.iscomplexobj(leaf) else [leaf]
    if (count := sum(column.shape[-1] for column in columns)) != 2:
        raise ValueError(
            f"iterates draws problems in 2 real variables, but x has {count or 'far more'}. "
            "Use convergence instead."
        )
    return np.concatenate(columns, axis=-1)


def _names(x: PyTree) -> list[str]:
    names = []
    for path, leaf in jax.tree.leaves_with_path(x):
        name = "x" + jax.tree_util.keystr(path)
        if np.iscomplexobj(leaf):
            return [f"Re {name}", f"Im {name}"]
        names += [name] if leaf.size == 1 else [f"{name}[0]", f"{name}[1]"]
    return names


def _default_limits(paths: list[np.ndarray]) -> np.ndarray:
    points = np.concatenate([path.reshape(-1, 2) for path in paths]).astype(float)
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise ValueError("No iterate is finite, so there is no region to draw; give limits.")
    spans = np.ptp(points, axis=0)
    margin = _MARGIN * np.where(spans > 0, spans, spans.max() or max(np.abs(points).max(), 1))
    return np.stack([points.min(axis=0) - margin, points.max(axis=0) + margin], axis=1)


def _draw_problem(ax: "Axes", problem: Problem, start: PyTree, limits: np.ndarray) -> None:
    grid = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in limits))
    cell = np.ptp(limits, axis=1) / _GRID

    def sample(start: PyTree, points: Array) -> _Fields:
        form, _ = problem.bind(start)
        return jax.vmap(jax.vmap(lambda x: _fields(form, x, cell)))(points.astype(form.dtype))

    value, equalities, violation = jax.device_get(jax.jit(sample)(start, np.stack(grid, axis=-1)))
    if (finite := np.isfinite(value)).any():
        levels = np.unique(np.quantile(value[finite], _QUANTILES))
        ax.contour(*grid, value, levels, colors="silver", linewidths=0.7, linestyles="-", zorder=1)
    violation = np.nan_to_num(violation, nan=1.0, posinf=1.0, neginf=-1.0)
    if violation.max() > 0:
        ax.contourf(*grid, violation, [0, 2.0 * violation.max()], colors="black", **_SHADE)
        ax.fill([], [], color="black", label="infeasible", **_SHADE)
    for index, equality in enumerate(np.moveaxis(equalities, -1, 0)):
        ax.contour(*grid, equality, [0], colors="black", linestyles="--")
        ax.plot([], [], "k--", label=None if index else "equality")


def _fields(form: Form, x: Array, cell: np.ndarray) -> _Fields:
    if isinstance(form, Constrained):
        equalities, inequalities = jnp.split(form.constraints(x), [form.eq_count])
        excess = jnp.concatenate([inequalities, form.box.lower - x, x - form.box.upper])
        return _Fields(form.value(x), equalities, excess.max())
    assert isinstance(form, Minimization)
    # With a tiny step, the prox projects on the term's domain. A cell of slack keeps a set with no
    # interior, such as a line, in sight.
    nearest = form.prox(x, form.layout.eps**2)
    return _Fields(form.value(x) + form.term_value(x), x[:0], jnp.max(abs(x - nearest) / cell) - 1)
