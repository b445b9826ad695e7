"""What methods work out before their first step."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.linalg import materialise
from jaxopt_lite.problems.minimization.form import Minimization

# A dense Hessian of this order takes 32 MB, and seconds to decompose.
_DENSE_VARIABLES = 2048


def feasible_start(problem: Minimization, guess: Array) -> Array:
    """A point near `guess` that the bounds, the set and the `prox` term all allow."""
    if problem.term is None:
        x = problem.confine(guess)
    else:
        # A vanishing proximal step only projects onto the term's domain. That would leave x
        # at the very edge of a barrier, so an infinite term gets a whole step.
        inside = jnp.isfinite(problem.term_value(guess))
        x = problem.prox(guess, jnp.where(inside, problem.eps**2, 1).astype(problem.dtype))
    return jnp.where(jnp.isfinite(x), x, guess)


def origin(problem: Minimization) -> Array:
    """The zero vector, with the type that x has inside `shard_map`."""
    zeros = jnp.zeros(problem.size, problem.dtype)
    return control.vary(zeros, problem.function.program.input_axes)


def constant_hessian(problem: Minimization) -> Array | None:
    """The Hessian, if f is quadratic and small enough to hold it."""
    if problem.size > _DENSE_VARIABLES or not problem.is_quadratic():
        return None
    x = problem.confine(origin(problem))
    return materialise(problem.hessian_product(x), x)
