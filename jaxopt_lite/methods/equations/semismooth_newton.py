"""Newton's method for complementarity problems."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg import Operator, divide, root
from jaxopt_lite.methods.equations import trials
from jaxopt_lite.methods.equations.newton import NewtonRoot
from jaxopt_lite.problems.equations.complementarity import Complementarity
from jaxopt_lite.problems.equations.form import System


class SemismoothNewton(NewtonRoot):
    """The semismooth Newton method, for `root` with `bounds`.

    The Fischer-Burmeister function φ(a, b) = a + b − √(a² + b²) is zero just where a ≥ 0, b ≥ 0
    and ab = 0. So the problem is the system φ(x − lower, −φ(upper − x, −F(x))) = 0, which this
    solves by `newton`'s steps, with a generalised Jacobian, projected onto the bounds. Without
    bounds it is `newton`, which takes the derivatives that JAX gives `abs`, `maximum` and the like.

    Attributes:
        step_size: Take this multiple of Newton's step, with no safeguard.
        trust_radius: The longest first step.

    Examples:
        >>> shifted = lambda x: x + jnp.array([1.0, -2.0])
        >>> method = jl.semismooth_newton()
        >>> print(jl.root(shifted, jnp.ones(2), bounds=(0, None), method=method).x.round(3))
        [0. 2.]

    References:
        De Luca, Facchinei and Kanzow, "A semismooth equation approach to the solution of
        nonlinear complementarity problems", 1996.
    """

    name = "semismooth_newton"
    when_too_large = "newton_cg, without bounds, on x - clip(x - F(x), lower, upper)"
    solves = (*trials.SMOOTH_KINDS, "complementarity")

    def merit(self, problem: System, x: Array, scaled: Array) -> Array:
        if not isinstance(problem, Complementarity):
            return scaled
        lower, upper = problem.bounds
        return _fischer_burmeister(x - lower, -_fischer_burmeister(upper - x, -scaled))

    def merit_jacobian(
        self, problem: System, x: Array, scaled: Array, jacobian: Operator
    ) -> Operator:
        # Each entry of Φ depends on one entry of x and one of F.
        by_x, by_f = jax.grad(lambda *at: jnp.sum(self.merit(problem, *at)), (0, 1))(x, scaled)
        return jacobian.scaled(by_f, None).shifted(by_x)


def _fischer_burmeister(a: Array, b: Array) -> Array:
    """φ(a, b), which is b where a is infinite."""
    absent = jnp.isinf(a)
    a = jnp.where(absent, 1, a)
    size = jax.lax.stop_gradient(jnp.abs(a) + jnp.abs(b))
    radius = size * root(divide(a, size) ** 2 + divide(b, size) ** 2)
    # The second form avoids cancellation.
    value = jnp.where(a + b <= 0, a + b - radius, 2 * b * divide(a, a + b + radius))
    return jnp.where(absent, b, value)


semismooth_newton = SemismoothNewton
