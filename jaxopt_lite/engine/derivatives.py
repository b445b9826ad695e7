"""The derivative of a solution, from the optimality conditions and never from the steps.

If F(z, θ) = 0 at the solution, then dz = −(∂F/∂z)⁻¹ (∂F/∂θ) dθ. The rule calls itself for z,
so it can be differentiated again, and it is linear in dθ, so JAX derives reverse mode from it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_lite.core import control
from jaxopt_lite.core.layout import Layout
from jaxopt_lite.core.settings import defaults
from jaxopt_lite.core.struct import PyTree
from jaxopt_lite.engine import linearised
from jaxopt_lite.engine.form import Form

# Masking a tangent for each problem copies it across the batch, which only small data can afford.
_MASKED_ENTRIES = 4096


def of_solution(problem: Form, z: PyTree, usable: Array) -> PyTree:
    """Give `z` its derivative in `problem`; a zero one if not `usable`."""
    layout = Layout.of(z)
    return layout.unflatten(
        _sealed(functools.partial(_solution, layout), problem, layout.flatten(z), usable)
    )


def of_value(problem: Form, z: PyTree, value: Array, usable: Array) -> Array:
    """Give `value` its derivative in `problem`. `z` comes from `of_solution`."""
    return _sealed(_value, problem, z, value, usable)


def _sealed(function: Callable[..., Array], *inputs: Any) -> Array:
    """Call a function with a custom rule so that the rule survives.

    When JAX moves constants out of a `scan` it inlines such functions, and a second derivative
    would silently be zero. It leaves the inside of a checkpoint alone.
    """
    return jax.checkpoint(function, prevent_cse=False)(*inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(layout: Layout, problem: Form, z: Array, usable: Array) -> Array:
    return z


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@defaults()
def _solution_tangent(layout: Layout, primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, z, usable = primals
    z = _sealed(functools.partial(_solution, layout), problem, z, usable)

    def conditions(problem: Form, z: Array) -> Array:
        result = problem.conditions(layout.unflatten(z))
        return Layout.of(result).flatten(result, z.dtype)

    at = _off_zero(z) if problem.layout.has_complex else z
    problem, shift = _push(lambda p: conditions(p, at), problem, tangents[0], usable)
    return z, -linearised.solve(problem, functools.partial(conditions, problem), at, shift, usable)


def _off_zero(z: Array) -> Array:
    """Move by a rounding or two: where a complex w is exactly 0, JAX gives |w|² no curvature."""
    eps = jnp.finfo(z.dtype).eps
    return z + lax.stop_gradient(2 * eps * (jnp.abs(z) + eps))


@jax.custom_jvp
def _value(problem: Form, z: PyTree, value: Array, usable: Array) -> Array:
    return value


@functools.partial(_value.defjvp, symbolic_zeros=True)
@defaults()
def _value_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The tangent of z goes unused, so a first derivative of the value costs no linear solve.
    problem, z, value, usable = primals
    _, change = _push(problem.envelope(z), problem, tangents[0], usable)
    return of_value(*primals), change.astype(value.dtype)


def _push(
    function: Callable[[Any], Array], problem: Form, tangent: Form, usable: Array
) -> tuple[Form, Array]:
    """The change in `function` along `tangent`, keeping a failed problem's NaN to itself."""
    leaves, structure = jax.tree.flatten(problem)
    moves = dict(enumerate(jax.tree.leaves(tangent)))
    moves = {
        i: move
        for i, move in moves.items()
        if not isinstance(move, SymbolicZero) and move.dtype != jax.dtypes.float0
    }
    # Under `shard_map`, a mask would also change the type of data that the devices share.
    masked = {
        i: jnp.where(usable, move, 0)
        for i, move in moves.items()
        if move.size <= _MASKED_ENTRIES
        and control.varying_axes(usable) <= control.varying_axes(move)
    }
    if len(masked) < len(moves):
        # What cannot be masked is protected by removing the NaN at its source.
        leaves = [
            jnp.where(jnp.isnan(leaf), 1, leaf) if _is_inexact(leaf) else leaf for leaf in leaves
        ]

    def moved(changed: dict[int, Array]) -> Array:
        return function(
            jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    change = jax.jvp(moved, ({i: leaves[i] for i in moves},), (moves | masked,))[1]
    return jax.tree.unflatten(structure, leaves), jnp.where(usable, change, 0)


def _is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)
