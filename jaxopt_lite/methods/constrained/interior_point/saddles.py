"""Keeping away from saddle points, to which a shifted Newton step may yet converge.

From a symmetric start every step is symmetric, so the curvature that leads downhill is never
followed. A small uneven term in the gradient breaks the symmetry.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.products import divide, max_norm
from jaxopt_lite.methods.constrained.interior_point.newton_system import NewtonSystem
from jaxopt_lite.problems.constrained.kkt import sizes, wave

# The term is this share of the Lagrangian's gradient, so it vanishes as the solve converges.
_TILT = 1e-3
# The step, relative to x, that takes restoration off a saddle point of the violation.
_NUDGE = 1e-2


def tilted(system: NewtonSystem, stuck: Array) -> NewtonSystem:
    """The system with that term if its Hessian needed a shift; `stuck` is of the last step."""
    scaled, iterate, model = system.scaled, system.iterate, system.model
    size = jnp.where(scaled.fixed, 0, sizes(iterate.x))
    uneven = size * wave(size)
    # Passing it through the Hessian leaves alone the variables that nothing depends on.
    pattern = model.hessian.matvec(uneven)
    strength = jnp.minimum(
        max_norm(size * scaled.force(iterate, model)), max_norm(size * model.gradient)
    )
    tilt = jnp.where(stuck, 0, _TILT * divide(strength, max_norm(size * pattern))) * pattern
    # Under a small shift, even a small term could throw a coordinate far.
    most = _NUDGE * system.shift * size
    tilt = jnp.clip(tilt, -most, most)
    # At a saddle of the violation its gradient is zero, but the constraints may yet be met.
    nudge = jnp.where(stuck & (system.softness > 0), _NUDGE * system.shift, 0) * uneven
    gradient = model.gradient + jnp.where(system.shift > 0, tilt + nudge, 0)
    return system.replace(model=model._replace(gradient=gradient))
