"""Affine sets and polyhedra. Their matrices act on all entries of x, flattened in order."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import PyTree, broadcast_like, everywhere, inexact
from jaxopt_lite.sets.active_set import onto_polyhedron
from jaxopt_lite.sets.base import Requirements, Set, finite
from jaxopt_lite.sets.vectors import flatten, matrix_like, require_real


class _Linear(Set):
    def _constraints(self) -> tuple[Array | None, ...]:
        """G, h, A and b, with `None` for those that the set lacks."""
        return tuple(getattr(self, name, None) for name in ("G", "h", "A", "b"))

    def _project(self, flat: Array) -> Array:
        def rows(matrix: Array | None, rhs: Array | None, names: str) -> tuple[Array, Array]:
            if matrix is None:
                return jnp.zeros((0, flat.size), flat.dtype), jnp.zeros(0, flat.dtype)
            matrix = matrix_like(matrix, flat, names[0])
            if jnp.asarray(rhs).size not in (1, len(matrix)):
                raise ValueError(
                    f"{names[0]} has {len(matrix)} rows but {names[1]} has shape "
                    f"{jnp.asarray(rhs).shape}; it must be ({len(matrix)},)."
                )
            return matrix, broadcast_like(rhs, matrix[:, 0], names[1])

        G, h, A, b = self._constraints()
        data = (*rows(G, h, "Gh"), *rows(A, b, "Ab"))
        # An accelerator's default products are too coarse for the tests against rounding.
        with jax.default_matmul_precision("highest"):
            return onto_polyhedron(flat, *data) if len(data[1]) + len(data[3]) else flat

    def requirements(self) -> Requirements:
        G, h, A, b = self._constraints()
        if (G is None) != (h is None) or (A is None) != (b is None):
            raise ValueError(f"{type(self).__name__}: give G together with h, and A with b.")
        checks = finite(G=G, A=A, b=b)
        checks["h must not hold -inf or NaN."] = everywhere(lambda v: v > -jnp.inf, h)
        if given := [inexact(value) for value in (G, A, h, b) if value is not None]:
            # The coarsest precision given decides what counts as rounding.
            dtype = min((value.dtype for value in given), key=lambda kind: kind.itemsize)
            origin = jnp.zeros(jnp.atleast_2d(given[0]).shape[1], dtype)
            nearest = lax.stop_gradient(self)._project(origin)
            checks["the set is empty: no point meets all constraints."] = ~jnp.isnan(nearest).any()
        return checks

    def project(self, x: PyTree) -> PyTree:
        require_real(x, self)
        flat, restore = flatten(x)
        return restore(self._project(flat))


class affine(_Linear):
    """The affine set Ax = b. Rows may be dependent, if they agree.

    Examples:
        >>> print(jl.sets.affine([[1.0, 1.0]], [1.0]).project(jnp.array([2.0, 2.0])).round(2))
        [0.5 0.5]
    """

    A: Array
    b: Array


class polyhedron(_Linear):
    """The polyhedron Gx ≤ h, Ax = b. Either pair may be left out, and h may hold `inf`.

    Each projection runs a dual active-set method with one QR factorisation a step, which suits
    up to about a hundred variables. For more, give the constraints to `solve_qp` or `minimize`.

    Examples:
        >>> corner = jl.sets.polyhedron([[1.0, 1.0], [1.0, -1.0]], [1.5, 0.5])
        >>> print(corner.project(jnp.array([4.0, 0.0])).round(2))
        [1.  0.5]

    References:
        Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex
        quadratic programs", 1983.
    """

    G: Array | None = None
    h: Array | None = None
    A: Array | None = None
    b: Array | None = None
