"""What quasi-Newton methods share: the pair (s, y) that a step reveals."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, require_positive, static
from jaxopt_lite.linalg import divide, dot, max_norm, norm
from jaxopt_lite.methods.line_search.base import value_noise
from jaxopt_lite.methods.minimization.smooth.descent import Descent, Move

# The values may change the curvature of a pair by at most this factor.
_MOST_CORRECTION = 3.0


class Pair(NamedTuple):
    """A step s and the change y in the gradient along it.

    No update changes if both are scaled, so y gets size 1, and its square cannot overflow.
    """

    s: Array
    y: Array
    curvature: Array  # sᵀy
    scale: Array  # sᵀy / yᵀy, the inverse curvature along the step
    y_factor: Array  # the factor that scaling and interpolation have put on y
    usable: Array  # if false, s and y are zero


class Secant(Descent):
    cautious: Scalar | None = None
    interpolate: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(cautious=self.cautious)

    def pair(self, move: Move) -> Pair:
        s, y = move.kept.x - move.old.x, move.kept.gradient - move.old.gradient
        unit = divide(1, max_norm(y))
        y_factor = unit * _end_curvature(move) if self.interpolate else unit
        s, y = unit * s, y_factor * y
        curvature = dot(s, y)
        scale = divide(curvature, dot(y, y))
        # With sᵀy ≤ 0 an update would lose positive definiteness; so would one that overflows.
        tiny = jnp.finfo(s.dtype).tiny
        usable = move.accepted & (curvature > tiny) & (scale > tiny) & jnp.isfinite(scale)
        if self.cautious is not None:
            usable &= curvature >= self.cautious * norm(move.old.gradient) * dot(s, s)
        s, y = jnp.where(usable, s, 0), jnp.where(usable, y, 0)
        return Pair(s, y, curvature, scale, y_factor, usable)


def _end_curvature(move: Move) -> Array:
    """φ″ at the end of the step over its mean, by the cubic through both values and slopes.

    The next step starts from that end. On a quadratic the ratio is 1 (Biggs, 1971).
    """
    origin, trial = move.origin, move.trial
    mean = trial.step_size * (trial.slope - origin.slope)
    skew = trial.step_size * (origin.slope + trial.slope) - 2 * (trial.value - origin.value)
    # Over a short step the ratio is near 1, and the values may hold little but rounding.
    short = float(jnp.finfo(mean.dtype).eps) ** 0.25 * jnp.maximum(jnp.abs(move.old.x), 1)
    resolved = jnp.any(jnp.abs(move.kept.x - move.old.x) > short)
    resolved &= move.accepted & (mean > 100 * value_noise(origin.value))
    ratio = 1 + 3 * divide(jnp.where(resolved, skew, 0), jnp.where(resolved, mean, 0))
    return jnp.clip(ratio, 1 / _MOST_CORRECTION, _MOST_CORRECTION)
