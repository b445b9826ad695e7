"""The first inverse Hessian of a dense quasi-Newton method: a diagonal, read from the start."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg import divide, dot, max_norm, norm, root
from jaxopt_lite.methods.minimization.smooth.descent import default_scale
from jaxopt_lite.problems.minimization.form import Minimization, Point

# Magnitudes whose logarithms scatter by less than this sum of squares say little about units.
_SCATTER = 4.0
# A variable measured against its own size first moves by this share of it, so keeps its sign.
_RELATIVE_MOVE = 0.3
# A bound farther than this many times the size of x says no more than one that far.
_FAR = 10.0


def first_diagonal(point: Point) -> Array:
    """Variable i gets the length |xᵢ|ᵖ, with the p in [0, 1] that best evens out the gradient.

    A variable in small units has a large derivative, so p is near 1 for the parameters of a
    model, and near 0 for a start whose magnitudes are chance.
    """
    known = (point.x != 0) & (point.gradient != 0)

    def centred_logarithm(vector: Array) -> Array:
        logarithm = jnp.log(jnp.where(known, jnp.abs(vector), 1))
        return jnp.where(known, logarithm - jnp.sum(logarithm) / jnp.maximum(jnp.sum(known), 1), 0)

    log_x, log_gradient = centred_logarithm(point.x), centred_logarithm(point.gradient)
    power = jnp.clip(-dot(log_x, log_gradient) / (dot(log_x, log_x) + _SCATTER), 0, 1)
    length = jnp.where(point.x != 0, _RELATIVE_MOVE * jnp.abs(point.x), 1) ** power
    scale = default_scale(Point(point.x / length, point.value, point.gradient * length))
    # Interchangeable variables that start equal would stay equal, and often end at a saddle.
    noise = jnp.sin(1 + jnp.arange(length.size, dtype=length.dtype) ** 2)
    return scale * length * length * (1 + float(jnp.finfo(length.dtype).eps) ** (1 / 3) * noise)


def relative_diagonal(point: Point) -> Array:
    """Each variable is measured against its own size."""
    length = jnp.where(point.x != 0, jnp.abs(point.x), 1)
    return divide(_RELATIVE_MOVE, max_norm(length * point.gradient), 1) * length * length


def secant_diagonal(point: Point, first: Point) -> Array:
    """The curvature of each variable if it alone had made all the decrease since `first`.

    Unlike magnitudes, slopes also show the units of a variable that has yet to leave zero.
    """
    slopes = jnp.maximum(jnp.abs(first.gradient), jnp.abs(point.gradient))
    lengths = divide(root(first.value - point.value), slopes)
    diagonal = lengths * lengths
    return jnp.where((diagonal > 0) & (diagonal < jnp.inf), diagonal, relative_diagonal(point))


def restart_diagonal(point: Point, first: Point, restarts: Array) -> Array:
    """The two above in turn, since either may mislead: by a zero, or by a far start's slopes."""
    return jnp.where(restarts % 2 == 0, secant_diagonal(point, first), relative_diagonal(point))


def box_factor(problem: Minimization, point: Point, move: Array) -> Array:
    """The factor that makes a first move as long as the diagonal of the box.

    Bounds say where the answer may be, and it is safe to look anywhere in there. A variable that
    lacks one counts with the size of x.
    """
    assert problem.bounds is not None
    width, size = problem.bounds.upper - problem.bounds.lower, jnp.maximum(max_norm(point.x), 1)
    width = jnp.where(jnp.isfinite(width), jnp.minimum(width, _FAR * size), size)
    return jnp.maximum(divide(norm(width), norm(move)), 1)
