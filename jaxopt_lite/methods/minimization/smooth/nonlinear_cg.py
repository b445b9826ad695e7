"""Nonlinear conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control, require_choice, static
from jaxopt_lite.linalg import divide, dot, max_norm
from jaxopt_lite.methods.line_search.base import LineSearch
from jaxopt_lite.methods.line_search.wolfe import StrongWolfe
from jaxopt_lite.methods.minimization.smooth.descent import Descent, Move, default_length
from jaxopt_lite.problems.minimization.form import Minimization, Point

# Powell's test: successive gradients should be nearly orthogonal.
_ORTHOGONALITY = 0.2
# A search that only backtracks could never lengthen the steps without this factor.
_GROWTH = 2.0


def _hager_zhang(old: Array, new: Array, y: Array, d: Array) -> Array:
    curvature = dot(d, y)
    beta = divide(dot(new, y) - 2 * dot(y, y) * divide(dot(new, d), curvature), curvature)
    # The truncation of their later work, which does not depend on the objective's scale.
    return jnp.maximum(beta, 0.4 * divide(dot(old, d), dot(d, d)))


# β, from the old and new gradients, their difference and the old direction.
_FORMULAS: dict[str, Callable[[Array, Array, Array, Array], Array]] = {
    "fletcher_reeves": lambda old, new, y, d: divide(dot(new, new), dot(old, old)),
    "polak_ribiere": lambda old, new, y, d: jnp.maximum(divide(dot(new, y), dot(old, old)), 0),
    "hestenes_stiefel": lambda old, new, y, d: divide(dot(new, y), dot(d, y)),
    "dai_yuan": lambda old, new, y, d: divide(dot(new, new), dot(d, y)),
    "hager_zhang": _hager_zhang,
}


class CGMemory(NamedTuple):
    direction: Array
    decrease: Array  # −tφ′(0) of the last step; zero if none is known


class NonlinearCG(Descent):
    """d ← −g + βd, where g = ∇f. With exact searches it minimises a quadratic in n steps.

    A direction that is not downhill is replaced by −g.

    Attributes:
        variant: For β, with y = g − g⁻: `"fletcher_reeves"` ‖g‖²/‖g⁻‖², `"polak_ribiere"`
            max(gᵀy/‖g⁻‖², 0), `"hestenes_stiefel"` gᵀy/dᵀy, `"dai_yuan"` ‖g‖²/dᵀy, or
            `"hager_zhang"` (y − 2d‖y‖²/dᵀy)ᵀg/dᵀy.
        restart: Go back to −g when gradients lose their orthogonality (Powell, 1977). By default
            only for Fletcher-Reeves and Dai-Yuan, which jam without it.
        line_search: By default `strong_wolfe(curvature=0.1)`, since β assumes a close search.

    Examples:
        >>> method = jl.nonlinear_cg(variant="polak_ribiere")
        >>> print(jl.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=method).x.round(2))
        1.0

    References:
        Hager and Zhang, "A survey of nonlinear conjugate gradient methods", 2006.
    """

    name = "nonlinear_cg"

    line_search: LineSearch = StrongWolfe(curvature=0.1)
    variant: str = static(default="hager_zhang")
    restart: bool | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice(self.variant, "variant", tuple(_FORMULAS))

    def first_memory(self, problem: Minimization, point: Point) -> CGMemory:
        return CGMemory(-point.gradient, jnp.zeros_like(point.value))

    def direction(self, problem: Minimization, point: Point, memory: CGMemory) -> Array:
        return memory.direction

    def first_trial(self, point: Point, memory: CGMemory, direction: Array, slope: Array) -> Array:
        first = divide(default_length(point.x), max_norm(direction), 1)
        return jnp.where(memory.decrease > 0, divide(memory.decrease, -slope), first)

    def update_memory(self, problem: Minimization, memory: CGMemory, move: Move) -> CGMemory:
        old = move.old.gradient
        new = jnp.where(move.accepted, move.new.gradient, old)
        beta = _FORMULAS[self.variant](old, new, new - old, memory.direction)
        jams = self.variant in ("fletcher_reeves", "dai_yuan")
        if jams if self.restart is None else self.restart:
            beta = jnp.where(jnp.abs(dot(new, old)) < _ORTHOGONALITY * dot(new, new), beta, 0)
        direction = beta * memory.direction - new
        decrease = -move.trial.step_size * move.origin.slope
        decrease *= jnp.where(move.trial.slope < move.origin.slope / 2, _GROWTH, 1)
        updated = CGMemory(jnp.where(dot(direction, new) < 0, direction, -new), decrease)
        memory = control.select(move.accepted, updated, memory)
        return control.select(move.failed, self.first_memory(problem, move.old), memory)


nonlinear_cg = NonlinearCG
