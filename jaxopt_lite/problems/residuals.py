"""Users' functions that return residuals, traced and checked."""

import jax

from jaxopt_lite.core.layout import Layout
from jaxopt_lite.core.struct import PyTree
from jaxopt_lite.engine.closure import Closure
from jaxopt_lite.engine.mixed import Mixed
from jaxopt_lite.problems.objective import result_of


def trace_residuals(call: Mixed, x0: PyTree, has_aux: bool, name: str) -> tuple[Closure, Layout]:
    """Trace a function that returns any pytree of numbers, and find the layout of that."""
    if not sum(leaf.size for leaf in jax.tree.leaves(x0)):
        raise ValueError(f"x0 is {x0!r}, which holds no numbers; give a starting point.")
    function = Closure.of(call, x0)
    image = Layout.of(result_of(function, has_aux, name))
    if not image.size:
        raise ValueError(f"{name} returns no numbers; it must return an array or a pytree of them.")
    return function, image
