"""What all the plots need: axes to draw on, and solutions to draw."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

from jaxopt_lite.core import is_concrete
from jaxopt_lite.engine import Solution, Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

Solutions = Solution | Mapping[str, Solution]
Style: TypeAlias = Any  # the value of a Matplotlib keyword


def axes(given: "Axes | None") -> "Axes":
    if given is not None:
        return given
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jl.plot needs Matplotlib: pip install matplotlib.") from error
    return pyplot.subplots(layout="constrained")[1]


def require_finished(solution: object) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"Got a {type(solution).__name__} to plot; it must be a Solution.")
    if not is_concrete(solution):
        raise TypeError("The solution is traced. Return it from jit or vmap, then plot it.")


def traces_of(solutions: Solutions) -> dict[str | None, Trace]:
    """Each label's trace in NumPy arrays, with one leading axis over the problems of its batch."""
    labelled = solutions.items() if isinstance(solutions, Mapping) else [(None, solutions)]
    if not labelled:
        raise ValueError("There are no solutions to plot.")
    return {label: _trace_of(solution) for label, solution in labelled}


def _trace_of(solution: Solution) -> Trace:
    require_finished(solution)
    if solution.trace is None:
        raise ValueError("The solution has no trace; solve with trace=True.")
    batch, rows = solution.steps, jax.device_get(solution.steps).max() + 1
    return jax.tree.map(
        lambda leaf: leaf.reshape(batch.size, *leaf.shape[batch.ndim :])[:, :rows],
        jax.device_get(solution.trace),
    )


def draw_lines(
    ax: "Axes", label: str | None, xs: np.ndarray, ys: np.ndarray, **style: Style
) -> "ColorType":
    """A line for each row, all in one colour and under one label. Returns the colour."""
    style["alpha"] = max(len(ys) ** -0.25, 0.1)  # Overlapping lines show where most of them run.
    (first,) = ax.plot(xs[0], ys[0], label=label, **style)
    if len(ys) > 1:
        ax.plot(xs[1:].T, ys[1:].T, color=first.get_color(), **style)
    return first.get_color()


def add_legend(ax: "Axes") -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
