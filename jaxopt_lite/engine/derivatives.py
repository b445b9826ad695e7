"""The derivative of a solution, from the optimality conditions and never from the steps.

If F(z, θ) = 0 at the solution, then dz = −(∂F/∂z)⁻¹ (∂F/∂θ) dθ. The rule calls itself for z,
so it can be differentiated again, and it is linear in dθ, so JAX derives reverse mode from it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_lite.core import Layout, PyTree, control, defaults
from jaxopt_lite.engine import linearised
from jaxopt_lite.engine.form import Form
from jaxopt_lite.tracing.rules import is_inexact, restrict

# Masking a tangent for each problem copies it across the batch, which only small data can afford.
_MASKED_ENTRIES = 4096


def of_solution(problem: Form, z: PyTree, usable: Array) -> PyTree:
    """Give `z` its derivative in `problem`; a zero one if not `usable`."""
    layout = Layout.of(z)
    flat = _checkpointed(functools.partial(_solution, layout), problem, layout.flatten(z), usable)
    return layout.unflatten(flat)


def of_value(problem: Form, z: PyTree, value: Array, usable: Array) -> Array:
    """Give `value` its derivative in `problem`. `z` comes from `of_solution`."""
    return _checkpointed(_value, problem, z, value, usable)


def _checkpointed(function: Callable[..., Array], *inputs: PyTree) -> Array:
    """Call a function with a custom rule so that the rule survives.

    When JAX hoists constants out of a `scan` it inlines such functions, and a second derivative
    would silently be zero. It leaves the inside of a checkpoint alone.
    """
    return jax.checkpoint(function, prevent_cse=False)(*inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(layout: Layout, problem: Form, z: Array, usable: Array) -> Array:
    return z


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@defaults()
def _solution_jvp(
    layout: Layout, primals: tuple[Form, Array, Array], tangents: tuple
) -> tuple[Array, Array]:
    problem, z, usable = primals
    z = _checkpointed(functools.partial(_solution, layout), problem, z, usable)

    def conditions(problem: Form, z: Array) -> Array:
        result = problem.conditions(layout.unflatten(z))
        return Layout.of(result).flatten(result, z.dtype)

    at = _perturbed(z) if problem.layout.has_complex else z
    problem, rhs = _masked_jvp(lambda p: conditions(p, at), problem, tangents[0], usable)
    return z, -linearised.solve(problem, functools.partial(conditions, problem), at, rhs, usable)


def _perturbed(z: Array) -> Array:
    """Shift by an ulp or two: where a complex w is exactly 0, JAX gives |w|² no curvature."""
    eps = jnp.finfo(z.dtype).eps
    return z + lax.stop_gradient(2 * eps * (jnp.abs(z) + eps))


@jax.custom_jvp
def _value(problem: Form, z: PyTree, value: Array, usable: Array) -> Array:
    return value


@functools.partial(_value.defjvp, symbolic_zeros=True)
@defaults()
def _value_jvp(primals: tuple[Form, PyTree, Array, Array], tangents: tuple) -> tuple[Array, Array]:
    # The tangent of z goes unused, so a first derivative of the value costs no linear solve.
    problem, z, value, usable = primals
    _, derivative = _masked_jvp(problem.envelope(z), problem, tangents[0], usable)
    return of_value(*primals), derivative.astype(value.dtype)


def _masked_jvp(
    function: Callable[[Form], Array], problem: Form, tangent: Form, usable: Array
) -> tuple[Form, Array]:
    """The derivative of `function` along `tangent`, keeping a failed problem's NaN to itself."""
    leaves, structure = jax.tree.flatten(problem)
    nonzero = {
        i: t
        for i, t in enumerate(jax.tree.leaves(tangent))
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    }
    # Under `shard_map`, a mask would also change the type of data that the devices share.
    masked = {
        i: jnp.where(usable, t, 0)
        for i, t in nonzero.items()
        if t.size <= _MASKED_ENTRIES and control.varying_axes(usable) <= control.varying_axes(t)
    }
    if len(masked) < len(nonzero):
        # What cannot be masked is protected by removing the NaN at its source.
        leaves = [jnp.where(jnp.isnan(x), 1, x) if is_inexact(jax.typeof(x)) else x for x in leaves]

    restricted = restrict(lambda *values: function(jax.tree.unflatten(structure, values)), leaves)
    derivative = jax.jvp(restricted, ({i: leaves[i] for i in nonzero},), (nonzero | masked,))[1]
    return jax.tree.unflatten(structure, leaves), jnp.where(usable, derivative, 0)
