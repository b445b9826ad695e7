"""The bracket of a problem in one variable, checked."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.core import Layout, PyTree, UserValue, as_floats, is_concrete, require


def bracket_points(bracket: UserValue, x0: PyTree, counts: tuple[int, ...]) -> tuple[PyTree, Array]:
    """The start, by default a point of the bracket, and the bracket's points in rising order."""
    points = list(bracket) if isinstance(bracket, tuple | list) or np.ndim(bracket) else []
    if len(points) not in counts or any(p is None or np.ndim(p) for p in points):
        raise ValueError(
            f"bracket is {bracket!r}; it must be {' or '.join(map(str, counts))} numbers. "
            "For many brackets, vmap the solve."
        )
    if is_concrete(points):
        values = np.array(points)
        require(np.isfinite(values), f"bracket is {bracket!r}; its points must be finite.")
    if x0 is None:
        x0 = as_floats(jnp.asarray(points[len(points) // 2], jnp.result_type(*points, float)))
    layout = Layout.of(x0)
    if layout.size != 1:
        raise ValueError(f"A bracket needs one real unknown, but x has {layout.size}.")
    ordered = [lax.stop_gradient(jnp.asarray(point, layout.dtype)) for point in points]
    for i in (0, 1, 0)[: 2 * len(ordered) - 3]:
        ordered[i : i + 2] = jnp.minimum(*ordered[i : i + 2]), jnp.maximum(*ordered[i : i + 2])
    return jax.tree.map(lax.stop_gradient, x0), jnp.stack(ordered)
