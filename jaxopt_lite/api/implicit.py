"""The engine's differentiation rule, for users' own solvers."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core import Layout, PyTree, UserValue, as_floats, settings, static
from jaxopt_lite.engine import Form, derivatives
from jaxopt_lite.problems.functions import call_of, result_of
from jaxopt_lite.tracing import Closure


class _Conditions(Form):
    function: Closure
    is_symmetric: bool = static()

    @property
    def symmetric(self) -> bool:
        return self.is_symmetric

    def conditions(self, z: PyTree) -> PyTree:
        return self.function(z)


def implicit(
    conditions: Callable[..., PyTree],
    solver: Callable[..., PyTree] | None = None,
    *,
    has_aux: bool = False,
    symmetric: bool = False,
) -> Callable[..., PyTree]:
    """Give any solver exact derivatives, of any order, from the equations that it solves.

    If `conditions(x, *args) = 0` at `x = solver(x0, *args)`, then dx = −(∂F/∂x)⁻¹ (∂F/∂args).
    The solver itself is never differentiated, so it may use `while_loop` or `jax.pure_callback`.

    Args:
        conditions: F, with as many entries as x. It may close over traced values.
        solver: `solver(x0, *args) -> x`. Leave it out to use `implicit` as a decorator.
        has_aux: Whether the solver returns `(x, aux)`. `aux` has no derivative.
        symmetric: Whether ∂F/∂x is symmetric, as when F is a gradient. Large systems use this.

    Examples:
        >>> @jl.implicit(lambda x, a: x**2 - a)
        ... def square_root(x0, a):
        ...     return jax.lax.fori_loop(0, 20, lambda _, x: (x + a / x) / 2, x0)
        >>> print(jax.grad(square_root, argnums=1)(1.0, 4.0))
        0.25
    """
    if solver is None:
        return functools.partial(implicit, conditions, has_aux=has_aux, symmetric=symmetric)

    @functools.wraps(solver)
    def differentiable(x0: PyTree, *args: UserValue) -> PyTree:
        run = Closure.trace(lambda: solver(x0, *args))
        result_of(run, has_aux, "The solver")
        result = lax.stop_gradient(run)()
        x = as_floats(result[0] if has_aux else result, "The solver's result")
        function = Closure.of(call_of(conditions, args, "conditions"), x)
        layout, count = Layout.of(x), Layout.of(function.outputs).size
        if count != layout.size:
            raise ValueError(
                f"conditions has {count} entries but x has {layout.size}; they must match."
            )
        x = _attach(_Conditions(layout, function, symmetric), x)
        return (x, result[1]) if has_aux else x

    return differentiable


@settings.defaults()
@jax.jit
def _attach(problem: Form, x: PyTree) -> PyTree:
    finite: Array = jnp.all(jnp.isfinite(problem.layout.flatten(x)))
    return derivatives.of_solution(problem, x, finite)
