"""Steps p with ‖p‖ ≤ radius that make the model gᵀp + ½pᵀHp low. H may be indefinite."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import control
from jaxopt_lite.linalg.iterative import krylov
from jaxopt_lite.linalg.products import Map, divide, dot, matvec, max_norm, norm, root, vecmat
from jaxopt_lite.linalg.system import Kind, Operator

# Newton's method on the secular equation rises to its root, as a rule in under ten steps.
_MOST_SECULAR_STEPS = 50


def _unit(vector: Array) -> Array:
    vector = divide(vector, max_norm(vector))
    return divide(vector, norm(vector))


def _to_boundary(inside: Array, direction: Array, radius: Array) -> Array:
    direction = _unit(direction)
    along = dot(inside, direction)
    return inside + (root(along**2 + radius**2 - dot(inside, inside)) - along) * direction


def cauchy_point(product: Map, gradient: Array, radius: Array) -> Array:
    """The minimiser along −g."""
    direction = -_unit(gradient)
    slope, curvature = dot(gradient, direction), dot(direction, product(direction))
    return jnp.where(curvature * radius > -slope, divide(-slope, curvature), radius) * direction


def dogleg(matrix: Operator, gradient: Array, radius: Array) -> Array:
    """Go to the Cauchy point, then towards the Newton point. H must be positive definite."""
    cauchy = cauchy_point(matrix.matvec, gradient, radius)
    newton = -matrix.factorise(Kind.DEFINITE).solve(gradient)
    return jnp.where(norm(newton) <= radius, newton, _to_boundary(cauchy, newton - cauchy, radius))


def steihaug(product: Map, gradient: Array, radius: Array, rtol: Array, limit: int) -> Array:
    """Conjugate gradients, until they leave the ball or meet negative curvature."""
    # The right-hand side has size 1, so that squared norms cannot overflow.
    size = max_norm(gradient)
    rhs = -divide(gradient, size)

    def advance(carry: tuple[krylov.CGState, Array]) -> tuple[krylov.CGState, Array]:
        new = krylov.cg_step(product, carry[0])
        leaves = new.indefinite | ~(norm(size * new.x) < radius)
        return control.select(leaves, carry[0], new), leaves

    end, leaves = control.while_loop(
        lambda c: ~c[1] & (norm(c[0].residual) > rtol * norm(rhs)) & (c[0].steps < limit),
        advance,
        (krylov.cg_start(jnp.zeros_like(rhs), rhs), jnp.bool(False)),
        bound=limit,
    )
    return jnp.where(leaves, _to_boundary(size * end.x, end.direction, radius), size * end.x)


def exact(matrix: Array, gradient: Array, radius: Array) -> Array:
    """The global minimiser: (H + λI)p = −g with H + λI ⪰ 0, and λ = 0 or ‖p‖ = radius."""
    H, g, delta = lax.stop_gradient((matrix, gradient, radius))
    values, vectors = jnp.linalg.eigh(H)
    # In the eigenvectors' basis and in units of the radius. λ is counted from the least that it
    # may be, since near that its excess is all that matters.
    rhs, least = -vecmat(g, vectors) / delta, jnp.maximum(-values[0], 0)
    values, eps = values + least, jnp.finfo(values.dtype).eps

    def newton_step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        excess, count = carry
        step = divide(rhs, values + excess)
        length = norm(step)
        rate = dot(step, divide(step, values + excess))
        return excess + (length - 1) * length**2 / rate, count + 1

    def outside(carry: tuple[Array, Array]) -> Array:
        length = norm(divide(rhs, values + carry[0]))
        return (length > 1 + 16 * eps) & (carry[1] < _MOST_SECULAR_STEPS)

    start = (jnp.max(jnp.abs(rhs) - values, initial=0), jnp.int32(0))
    excess, _ = control.while_loop(outside, newton_step, start, bound=_MOST_SECULAR_STEPS)
    step = divide(rhs, values + excess)
    # The hard case: g has nothing along the lowest eigenvector, so the step falls short.
    rest = jnp.where((least > 0) & (excess == 0), root(1 - dot(step, step)), 0)
    step = delta * (matvec(vectors, step) + rest * vectors[:, 0])

    # Eigenvectors have no derivative where eigenvalues repeat, but the conditions on p do.
    def solve(rhs: Array) -> Array:
        return matvec(vectors, divide(vecmat(rhs, vectors), values + excess))

    change = -solve(matvec(matrix - H, step) + (gradient - g))
    radial = dot(step, change) - delta * (radius - delta)
    tangent = solve(step)
    return step + change - jnp.where(excess > 0, divide(radial, dot(step, tangent)), 0) * tangent
