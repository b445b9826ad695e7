"""Plots against the number of steps."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxopt_lite.core import Status
from jaxopt_lite.engine import Solution
from jaxopt_lite.plot import canvas
from jaxopt_lite.plot.canvas import Solutions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BINS = 50


def convergence(
    solutions: Solutions, *, optimal_value: ArrayLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw `optimality` at each step, on a logarithmic scale.

    Args:
        solutions: A solution from `trace=True`, or a dictionary of them by label. A batch gets a
            line for each problem.
        optimal_value: Draw `value` less this instead: a number, or one for each problem.
        ax: Where to draw; by default, a new figure.

    Returns:
        The Matplotlib axes.
    """
    traces = canvas.traces_of(solutions)
    ax = canvas.axes(ax)
    for label, trace in traces.items():
        errors = np.asarray(trace.optimality)
        if optimal_value is not None:
            if np.size(optimal_value) not in (1, len(errors)):
                raise ValueError(
                    f"optimal_value has {np.size(optimal_value)} entries; it must have one, "
                    f"or one for each problem ({len(errors)})."
                )
            errors = np.asarray(trace.value) - np.asarray(optimal_value).reshape(-1, 1)
        steps = np.broadcast_to(np.arange(errors.shape[1]), errors.shape)
        canvas.draw_lines(ax, label, steps, errors)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    ax.set(yscale="log", xlabel="step")
    ax.set_ylabel("optimality" if optimal_value is None else "value − optimal value")
    canvas.add_legend(ax)
    return ax


def batch(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a histogram of the steps that a batch's problems took, with a colour for each status.

    Args:
        solution: The result of `vmap`, with any number of leading axes. It needs no trace.
        ax: Where to draw; by default, a new figure.

    Returns:
        The Matplotlib axes.
    """
    canvas.require_finished(solution)
    ax = canvas.axes(ax)
    steps, statuses = np.asarray(solution.steps).ravel(), np.asarray(solution.status).ravel()
    # Bins of a whole number of steps, or some would hold more counts than their neighbours.
    width = np.ptp(steps) // _MOST_BINS + 1
    edges = np.arange(steps.min(), steps.max() + width + 1, width) - 0.5
    codes, counts = np.unique(statuses, return_counts=True)
    ax.hist(
        [steps[statuses == code] for code in codes],
        edges.tolist(),
        stacked=True,
        color=[f"C{code}" for code in codes],
        label=[f"{Status(code).name}: {count}" for code, count in zip(codes, counts, strict=True)],
    )
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.set(xlabel="steps", ylabel="problems")
    ax.legend()
    return ax
