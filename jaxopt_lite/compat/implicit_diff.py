"""Derivatives for your own solvers, in both modes and to any order, from `jl.implicit`."""

import functools
import inspect
from collections.abc import Callable

import jax
from jax import lax

from jaxopt_lite.api.implicit import implicit
from jaxopt_lite.backend.internals import Tracer
from jaxopt_lite.compat import linear_solve
from jaxopt_lite.compat._types import Arg, Args, Function, Kwargs
from jaxopt_lite.compat.tree_util import tree_sub
from jaxopt_lite.core import PyTree, as_floats

__all__ = ["custom_fixed_point", "custom_root", "root_jvp", "root_vjp"]


def is_custom(solve: Function | None) -> bool:
    """Whether `solve` may be meant to find something other than the exact derivative."""
    return solve is not None and getattr(solve, "__module__", None) != linear_solve.__name__


def attach(conditions: Function, x: PyTree, solve: Function | None, *args: Arg) -> PyTree:
    """Give x the derivative that `conditions(x, *args) = 0` implies, in the place of its own."""
    x = jax.tree.map(as_floats, _stop_gradient(x))
    if solve is None or not is_custom(solve):
        return implicit(conditions, lambda *_: x)(None, *args)

    def tangent_solve(matvec: Function, b: PyTree) -> PyTree:
        return lax.custom_linear_solve(matvec, b, solve, solve)

    return lax.custom_root(lambda x: conditions(x, *args), x, lambda _, x: x, tangent_solve)


def _stop_gradient(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else leaf, tree
    )


def custom_root(
    optimality_fun: Function,
    has_aux: bool = False,
    solve: Function | None = None,
    reference_signature: Function | inspect.Signature | None = None,
) -> Callable[[Function], Function]:
    """A decorator for `solver(init, *args)`, whose result makes `optimality_fun(x, *args)` zero.

    Outside `jit` and `vmap` the solver gets plain arrays, so it may use NumPy or SciPy.

    Args:
        optimality_fun: Returns as many entries as x has.
        has_aux: Whether the solver returns a tuple that begins with x.
        solve: `solve(matvec, b)` for the linear systems; by default they are solved to rounding.
        reference_signature: A function or a signature that says in which order the solver's
            keyword arguments go to `optimality_fun`.

    Examples:
        >>> from jaxopt_lite.compat.implicit_diff import custom_root
        >>> square_root = custom_root(lambda x, a: x**2 - a)(lambda init, a: float(a) ** 0.5)
        >>> print(jax.grad(square_root, argnums=1)(None, 4.0))
        0.25
    """

    def conditions(x: PyTree, args: Args, kwargs: Kwargs) -> PyTree:
        return optimality_fun(x, *args, **kwargs)

    def decorate(solver: Function) -> Function:
        @functools.wraps(solver)
        def differentiable(*args: Arg, **kwargs: Arg) -> PyTree:
            args, kwargs = _by_position(solver, args, kwargs)
            result = _stop_gradient(solver(*_stop_gradient(args), **_stop_gradient(kwargs)))
            if reference_signature is not None:
                args, kwargs = _by_position(reference_signature, args, kwargs)
            x = attach(conditions, result[0] if has_aux else result, solve, args[1:], kwargs)
            if not has_aux:
                return x
            return getattr(result, "_make", type(result))([x, *result[1:]])

        return differentiable

    return decorate


def _by_position(
    model: Function | inspect.Signature, args: Args, kwargs: Kwargs
) -> tuple[Args, Kwargs]:
    """The arguments with their defaults, by position wherever `model` allows."""
    signature = model if isinstance(model, inspect.Signature) else inspect.signature(model)
    bound = signature.bind(*args, **kwargs)
    bound.apply_defaults()
    return bound.args, bound.kwargs


def custom_fixed_point(
    fixed_point_fun: Function,
    has_aux: bool = False,
    solve: Function | None = None,
    reference_signature: Function | inspect.Signature | None = None,
) -> Callable[[Function], Function]:
    """`custom_root` for a solver whose result satisfies `x = fixed_point_fun(x, *args)`."""

    def residual(x: PyTree, /, *args: Arg, **kwargs: Arg) -> PyTree:
        return tree_sub(fixed_point_fun(x, *args, **kwargs), x)

    return custom_root(residual, has_aux, solve, reference_signature)


def root_jvp(
    optimality_fun: Function, sol: PyTree, args: Args, tangents: Args, solve: Function | None = None
) -> PyTree:
    """How the root `sol` of `optimality_fun(x, *args)` moves as `args` move along `tangents`."""
    root = functools.partial(attach, optimality_fun, sol, solve)
    return jax.jvp(root, tuple(args), tuple(tangents))[1]


def root_vjp(
    optimality_fun: Function,
    sol: PyTree,
    args: Args,
    cotangent: PyTree,
    solve: Function | None = None,
) -> tuple[PyTree, ...]:
    """The gradient in each of `args` of the root's inner product with `cotangent`."""
    return jax.vjp(functools.partial(attach, optimality_fun, sol, solve), *args)[1](cotangent)
