"""Users' functions, traced and checked."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp

from jaxopt_lite.core import Layout, PyTree, UserValue, control
from jaxopt_lite.engine import Form
from jaxopt_lite.tracing import Closure, Mixed, closures_in


def call_of(function: Callable[..., PyTree], args: UserValue, name: str = "fun") -> Mixed:
    """A function with its extra arguments. As in SciPy, `args` that is no tuple is one argument."""
    if not callable(function):
        hint = " Write one that returns all the values." if isinstance(function, list) else ""
        raise TypeError(f"{name} must be a function, but it is a {type(function).__name__}.{hint}")
    return Mixed.of((function, args if type(args) is tuple else (args,)))


def result_of(function: Closure, has_aux: bool, name: str = "fun") -> PyTree:
    """The shapes and dtypes of a function's result, without its `aux`."""
    result = function.outputs
    if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
        raise ValueError(f"With has_aux=True, {name} must return a pair (result, aux).")
    return result[0] if has_aux else result


def trace_objective(call: Mixed, x0: PyTree, has_aux: bool) -> Closure:
    """Trace a function that must return a real scalar."""
    function = _trace(call, x0, "fun")
    result = result_of(function, has_aux)
    if result is None:
        raise ValueError("fun returns None; it must return the value to minimise.")
    if not isinstance(result, jax.ShapeDtypeStruct):
        raise ValueError(
            f"fun must return a scalar, but it returns {jax.tree.structure(result)}. "
            "To return extra results, return (value, aux) and pass has_aux=True."
        )
    if result.size != 1:
        raise ValueError(
            f"fun must return a scalar, but it returns shape {result.shape}. "
            "Sum it, use least_squares for residuals, or vmap the solve for many problems."
        )
    if jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise ValueError("fun returns a complex number; take its real part or its magnitude.")
    return function


def trace_residuals(call: Mixed, x0: PyTree, has_aux: bool, name: str) -> tuple[Closure, Layout]:
    """Trace a function that returns any pytree of numbers, and find the layout of that."""
    function = _trace(call, x0, name)
    image = Layout.of(result_of(function, has_aux, name))
    if not image.size:
        raise ValueError(f"{name} returns no numbers; it must return an array or a pytree of them.")
    return function, image


def trace_preconditioner(
    function: Callable[[PyTree], PyTree] | None, source: Layout, problem: Form
) -> Closure | None:
    """A function from pytrees like `source` to pytrees like x, as one between vectors."""
    if function is None:
        return None
    axes = frozenset().union(*(f.program.input_axes for f in closures_in(problem)))
    vector = control.vary(jnp.zeros(source.size, problem.dtype), axes)
    return Closure.capture(lambda v: problem.layout.flatten(function(source.unflatten(v))), vector)


@contextlib.contextmanager
def explaining_calls(name: str) -> Iterator[None]:
    """Add to Python's and JAX's errors a note on how the user's function is called."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        error.add_note(
            f"JAX traces {name}: use jax.numpy in place of NumPy, math and float(), and jnp.where "
            "in place of `if`."
        )
        raise
    except TypeError as error:
        if "positional argument" in str(error):
            error.add_note(f"{name} gets x, and then every entry of args.")
        raise


def _trace(call: Mixed, x0: PyTree, name: str) -> Closure:
    if not sum(leaf.size for leaf in jax.tree.leaves(x0)):
        raise ValueError(f"x0 is {x0!r}, which holds no numbers; give a starting point.")
    with explaining_calls(name):
        return Closure.of(call, x0)
