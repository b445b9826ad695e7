"""The second-order cone."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxopt_lite.cones.base import Scaling, SymmetricCone
from jaxopt_lite.linalg import divide, dot, norm


class second_order(SymmetricCone):
    """The cone ‖v‖₂ ≤ t of n entries (t, v).

    Examples:
        >>> print(jl.cones.second_order(2).project(jnp.array([0.0, 2.0])))
        [1. 1.]

    References:
        Alizadeh and Goldfarb, "Second-order cone programming", 2003.
    """

    def project(self, v: Array) -> Array:
        return onto_second_order(v, norm(v[1:]))

    def identity(self, dtype: DTypeLike) -> Array:
        return _join(1, jnp.zeros(self.n, dtype))

    def multiply(self, u: Array, v: Array) -> Array:
        return _join(dot(u, v), u[0] * v + v[0] * u)

    def map_eigenvalues(self, function: Callable[[Array], Array], v: Array) -> Array:
        length = norm(v[1:])
        high, low = function(v[0] + length), function(v[0] - length)
        return _join(high + low, (high - low) * divide(v, length)) / 2

    def scaling(self, s: Array, z: Array) -> Scaling:
        s_norm, z_norm = _hyperbolic_norm(s), _hyperbolic_norm(z)
        s, z = s / s_norm, z / z_norm
        gamma = jnp.sqrt((1 + dot(s, z)) / 2)
        tail = ((gamma + z[0]) * s + (gamma + s[0]) * z) / (s[0] + z[0] + 2 * gamma)
        return _HyperbolicRotation(
            axis=(s + _reflect(z)) / (2 * gamma),
            scale=jnp.sqrt(s_norm / z_norm),
            unit_point=_join(gamma, tail),
            point_norm=jnp.sqrt(s_norm * z_norm),
        )


def onto_second_order(v: Array, length: Array) -> Array:
    """The nearest point of the cone to v, given the `length` of all but its first entry."""
    t = v[0]
    boundary = (t + length) / 2 * _join(1, divide(v, length))
    return jnp.where(length <= -t, 0, jnp.where(length < t, v, boundary))


class _HyperbolicRotation(Scaling):
    """W is `scale` times the hyperbolic rotation that takes e to `axis`. It is symmetric."""

    axis: Array
    scale: Array
    unit_point: Array  # λ over its hyperbolic norm
    point_norm: Array

    def apply(self, v: Array, *, inverse: bool = False, transpose: bool = False) -> Array:
        if inverse:
            return _rotate(_reflect(self.axis), v) / self.scale
        return _rotate(self.axis, v) * self.scale

    def divide(self, v: Array) -> Array:
        point = self.unit_point
        head = dot(_reflect(point), v)
        return _join(head, (v - head * point) / point[0]) / self.point_norm

    def inverse_max_step(self, direction: Array) -> Array:
        rotated = _rotate(_reflect(self.unit_point), direction)
        return (norm(rotated[1:]) - rotated[0]) / self.point_norm


def _join(head: Array | float, v: Array) -> Array:
    """v with `head` for its first entry."""
    return jnp.where(jnp.arange(v.size) == 0, head, v)


def _reflect(v: Array) -> Array:
    return _join(v, -v)


def _hyperbolic_norm(v: Array) -> Array:
    length = norm(v[1:])
    return jnp.sqrt((v[0] - length) * (v[0] + length))


def _rotate(axis: Array, v: Array) -> Array:
    head = dot(axis, v)
    return _join(head, v + (v[0] + head) / (1 + axis[0]) * axis)
