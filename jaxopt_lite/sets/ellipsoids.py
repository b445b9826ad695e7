"""The ellipsoid."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import PyTree, Scalar, everywhere
from jaxopt_lite.core.control import while_loop
from jaxopt_lite.linalg import dot, matvec, vecmat
from jaxopt_lite.linalg.spectral import hermitian_part
from jaxopt_lite.sets.base import Requirements, Set, finite, semidefinite
from jaxopt_lite.sets.vectors import flat_like, flatten, matrix_like, require_real, scalar_like


def _multiplier(P: Array, x: Array) -> Array:
    """The λ ≥ 0 at which z = (I + λP)⁻¹x has zᵀPz = 1, for an x outside the ellipsoid."""
    values, vectors = jnp.linalg.eigh(P)
    values = jnp.maximum(values, 0)
    weighted = jnp.sqrt(values) * vecmat(x, vectors)

    # Newton's method on 1/√(zᵀPz), which is concave in λ: it rises to the root and stops there.
    def newton_step(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        damping = 1 / (1 + pair[1] * values)
        squares = (weighted * damping) ** 2
        size = jnp.sum(squares)
        return pair[1], pair[1] + (jnp.sqrt(size) - 1) / jnp.sum(squares / size * values * damping)

    zero = jnp.zeros((), x.dtype)
    return while_loop(lambda pair: pair[1] > pair[0], newton_step, (zero - 1, zero))[0]


@jax.jit
def _onto_ellipsoid(x: Array, P: Array) -> Array:
    inside = dot(x, matvec(P, x)) < 1

    def point(multiplier: Array) -> Array:
        return jnp.linalg.solve(jnp.eye(x.size, dtype=x.dtype) + multiplier * P, x)

    def condition(multiplier: Array) -> Array:
        z = point(multiplier)
        return jnp.where(inside, multiplier, dot(z, matvec(P, z)) - 1)

    found = jnp.where(inside, 0, _multiplier(*lax.stop_gradient((P, x))))
    multiplier = lax.custom_root(
        condition, found, lambda _, root: root, lambda slope, b: b / slope(jnp.ones_like(b))
    )
    return point(multiplier)


class ellipsoid(Set):
    """The ellipsoid (x − center)ᵀP(x − center) ≤ radius².

    Attributes:
        P: A positive semidefinite matrix over all entries of x. Its symmetric part is used.
        radius: A positive scalar.
        center: A scalar, an array or a pytree prefix of x.

    Examples:
        >>> P = jnp.diag(jnp.array([4.0, 1.0]))
        >>> print(jl.sets.ellipsoid(P).project(jnp.array([3.0, 0.0])).round(2))
        [0.5 0. ]

    References:
        Moré and Sorensen, "Computing a trust region step", 1983.
    """

    P: Array
    radius: Scalar = 1.0
    center: PyTree = 0.0

    def requirements(self) -> Requirements:
        positive = everywhere(lambda radius: radius > 0, self.radius)
        checks = {"radius must be > 0, but is negative, zero or NaN.": positive}
        return checks | finite(center=self.center) | semidefinite(self.P, "P")

    def project(self, x: PyTree) -> PyTree:
        require_real(x, self)
        flat, restore = flatten(x)
        center = flat_like(self.center, x, "center")
        P = hermitian_part(matrix_like(self.P, flat, "P"))
        P = P * (1 / scalar_like(self.radius, flat, "radius")) ** 2
        return restore(center + _onto_ellipsoid(flat - center, P))
