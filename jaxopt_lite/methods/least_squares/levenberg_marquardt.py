"""The Levenberg-Marquardt method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import PyTree, Scalar, Status, broadcast_like, control, first_status, require
from jaxopt_lite.linalg import divide, root
from jaxopt_lite.methods.least_squares.model_step import ModelMethod
from jaxopt_lite.problems.least_squares.form import DenseFit, Fit
from jaxopt_lite.problems.minimization.form import Point

# The most that one good step divides the damping by.
_LARGEST_DECREASE = 10
# A column's weight follows its norm up at once, and down by this factor a step.
_DECAY = 0.25
# A start below this share of a parameter's natural size means "about zero", and is no size.
_ABOUT_ZERO = 1e-3


class MarquardtState(NamedTuple):
    point: Point
    columns: Array  # the recent squared norms of J's columns
    sizes: Array  # of the parameters
    damping: Array
    growth: Array  # what the next rejection multiplies the damping by
    searching: Array
    status: Array


class LevenbergMarquardt(ModelMethod):
    """The Levenberg-Marquardt method: x ← x + s, where (JᵀJ + λD²)s = −Jᵀr.

    The damping λ falls after a step that does what the model predicted, and rises after one that
    does not. By default Dᵢ² = ‖Jᵢ‖² + ‖r‖²/sizeᵢ², where sizeᵢ is the largest |xᵢ| so far. The
    first term makes the units of x irrelevant. The second keeps a parameter that has little effect
    from leaping to where it has none.

    Attributes:
        damping: The first λ. Lower it for a start near the solution.
        scale: The typical size of each parameter, as a scalar or a pytree prefix of x. D is then
            a multiple of 1/scale; 1 gives Levenberg's method, as a matrix-free problem has by
            default.
        inner_tol: For a matrix-free problem, the relative residual to which steps are solved.
        max_inner_steps: For a matrix-free problem, the most products a step; by default 2n + 10.

    Examples:
        >>> valley = lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> method = jl.levenberg_marquardt(damping=1.0)
        >>> print(jl.least_squares(valley, jnp.zeros(2), method=method).x.round(3))
        [1. 1.]

    References:
        Marquardt, "An algorithm for least-squares estimation of nonlinear parameters", 1963.
        Nielsen, "Damping parameter in Marquardt's method", 1999.
    """

    name = "levenberg_marquardt"

    damping: Scalar = 1e-2
    scale: PyTree = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.damping > 0, "damping must be positive; for none, use gauss_newton.")

    def start(self, problem: Fit, guess: Array) -> MarquardtState:
        point = problem.evaluate(problem.confine(guess))
        columns, sizes = problem.column_squares(point), jnp.abs(point.x)
        natural = jnp.minimum(root(divide(2 * point.value, columns, 1)), 1)
        sizes = jnp.where(sizes > _ABOUT_ZERO * natural, sizes, natural)
        if self.scale is not None:
            scale = broadcast_like(self.scale, problem.layout.unflatten(guess), "scale")
            sizes = jnp.abs(problem.layout.flatten(scale))
            sizes = jnp.where(sizes > 0, sizes, jnp.max(sizes))  # Imaginary parts have none.
            columns = jnp.max(columns * sizes**2) / sizes**2
        damping, growth = (jnp.full_like(point.value, v) for v in (self.damping, 2))
        return MarquardtState(
            point, columns, sizes, damping, growth, jnp.bool(False), first_status()
        )

    def step(self, problem: Fit, state: MarquardtState) -> MarquardtState:
        point, columns, sizes = state[:3]
        scaling = columns
        if self.scale is None and isinstance(problem, DenseFit):
            sizes = jnp.maximum(sizes, jnp.abs(point.x))
            decayed = jnp.where(state.searching, 1, _DECAY) * columns
            columns = jnp.maximum(decayed, problem.column_squares(point))
            scaling = columns + divide(2 * point.value, sizes**2)
        trial = self.attempt(problem, point, state.damping * scaling)
        decrease = jnp.maximum(1 / _LARGEST_DECREASE, 1 - (2 * trial.gain - 1) ** 3)
        damping = state.damping * jnp.where(trial.accepted, decrease, state.growth)
        return MarquardtState(
            control.select(trial.accepted, trial.point, point),
            columns,
            sizes,
            jnp.maximum(damping, problem.eps**2),
            jnp.where(trial.accepted, 2, 2 * state.growth),
            ~trial.accepted,
            first_status((trial.stalled | jnp.isinf(damping), Status.STALLED)),
        )


levenberg_marquardt = LevenbergMarquardt
