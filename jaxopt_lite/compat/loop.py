"""The bounded loop on which packages build solvers of their own."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import PyTree, control


def while_loop(
    cond_fun: Callable[[PyTree], Array | bool],
    body_fun: Callable[[PyTree], PyTree],
    init_val: PyTree,
    maxiter: int,
    unroll: bool = False,
    jit: bool = False,
) -> PyTree:
    """Apply `body_fun` while `cond_fun` holds, at most `maxiter` times.

    Without `jit` it is a Python loop. With both `jit` and `unroll`, reverse mode can pass through.
    """
    if not jit:
        count, value = 0, init_val
        while count < maxiter and cond_fun(value):
            count, value = count + 1, body_fun(value)
        return value
    with control.reversible_loops(unroll):
        return control.while_loop(
            lambda carry: (carry[0] < maxiter) & cond_fun(carry[1]),
            lambda carry: (carry[0] + 1, body_fun(carry[1])),
            (jnp.int32(0), init_val),
            bound=maxiter if unroll else None,
        )[1]
