"""Keeping away from saddle points, to which a regularised Newton step may yet converge.

From a symmetric start every step is symmetric, so the curvature that leads downhill is never
followed. A small uneven term in the gradient breaks the symmetry.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg import divide, max_norm
from jaxopt_lite.methods.constrained.interior_point.newton_system import NewtonSystem
from jaxopt_lite.problems.constrained.kkt import generic_direction, sizes

# The term is this fraction of the Lagrangian's gradient, so it vanishes as the solve converges.
_RELATIVE_SIZE = 1e-3
# The step, relative to x, that takes restoration off a saddle point of the violation.
_ESCAPE_STEP = 1e-2


def break_symmetry(system: NewtonSystem, stalled: Array) -> NewtonSystem:
    """The system with that term if its Hessian needed δ_w > 0; `stalled` is of the last step."""
    scaled, iterate, model = system.scaled, system.iterate, system.model
    size = jnp.where(scaled.fixed, 0, sizes(iterate.x))
    uneven = size * generic_direction(size)
    # Passing it through the Hessian leaves alone the variables that nothing depends on.
    pattern = model.hessian.matvec(uneven)
    residual = max_norm(size * scaled.lagrangian_gradient(iterate, model))
    scale = jnp.minimum(residual, max_norm(size * model.gradient))
    term = jnp.where(stalled, 0, _RELATIVE_SIZE * divide(scale, max_norm(size * pattern))) * pattern
    # Under a small δ_w, even a small term could throw a coordinate far.
    most = _ESCAPE_STEP * system.delta_w * size
    term = jnp.clip(term, -most, most)
    # At a saddle of the violation its gradient is zero, but the constraints may yet be met.
    at_saddle = stalled & (system.restoration_penalty > 0)
    escape = jnp.where(at_saddle, _ESCAPE_STEP * system.delta_w, 0) * uneven
    gradient = model.gradient + jnp.where(system.delta_w > 0, term + escape, 0)
    return system.replace(model=model._replace(gradient=gradient))
