"""A problem in two linked parts, as the user states it."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.core import (
    Layout,
    PyTree,
    Scalar,
    UserValue,
    as_floats,
    broadcast_like,
    control,
    static,
)
from jaxopt_lite.core.checks import require
from jaxopt_lite.engine import Form, Solution, Statement
from jaxopt_lite.problems.functions import call_of
from jaxopt_lite.problems.minimization.form import Minimization
from jaxopt_lite.problems.problem import Problem
from jaxopt_lite.problems.splitting.form import Block, LinearMap, ScaledIdentity, Split, SplitPoint
from jaxopt_lite.tracing import Closure, Mixed

_Traced = Closure | Scalar  # a linear function, or a multiple of the identity


class SplitProblem(Statement):
    """The problem of `solve_split`, for `solve` or a method's `init` and `update`. It is a pytree.

    Examples:
        >>> problem = jl.SplitProblem(lambda x: (x - 2) ** 2, jl.prox.l1(1.0))
        >>> print(f"{jl.solve(problem, 0.0).z:.2f}")
        1.50
    """

    _objectives: tuple[Problem, Problem]
    _has_function: tuple[bool, bool] = static()
    _operators: Mixed
    c: PyTree
    z0: PyTree

    def __init__(
        self,
        f: UserValue,
        g: UserValue,
        args: UserValue = (),
        *,
        A: UserValue = None,
        B: UserValue = None,
        c: PyTree = None,
        z0: PyTree = None,
    ) -> None:
        first, second = _as_problem(f, args, "f"), _as_problem(g, args, "g")
        self.__dict__.update(
            _objectives=(first, second),
            _has_function=(first.fun is not _zero_function, second.fun is not _zero_function),
            _operators=Mixed.of((_as_operator(A, 1.0, "A"), _as_operator(B, -1.0, "B"))),
            c=c,
            z0=z0,
        )

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[Form, SplitPoint]:
        A, B = self._operators.tree
        layout = Layout.of(x0)
        first, image = _trace_operator(A, x0, "A", "x")
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, _like(leaf, layout)), image)
        rows = Layout.of(zeros)
        constant = rows.flatten(broadcast_like(self.c, zeros, "c", 0.0))

        z0 = getattr(warm_start, "z", self.z0)
        if z0 is not None:
            z0 = jax.tree.map(lambda z: z.astype(_like(z, layout)), as_floats(z0, "z0"))
        elif callable(B):
            raise ValueError("B is a function, so the shape of z is unknown; give a start z0.")
        elif not _is_number(B):
            z0 = np.zeros((B.shape[1], *rows.shapes[0][1:]), rows.dtypes[0])
        else:
            # The z that meets the constraint.
            reached = _flat_operator(first, layout, rows)(layout.flatten(x0))
            z0 = rows.unflatten((constant - reached) / B)
        if control.inside_shard_map():
            z0 = control.vary(z0, control.varying_axes(x0))
        second, other_image = _trace_operator(B, z0, "B", "z")
        if _signature(other_image) != _signature(image):
            raise ValueError(
                f"Ax is {_signature(image)} but Bz is {_signature(other_image)}; they must match."
            )

        blocks, guess = [], []
        parts = self._objectives, (x0, z0), (first, second), self._has_function
        for problem, start, traced, has_function in zip(*parts, strict=True):
            objective, flat = problem.bind(start)
            if not isinstance(objective, Minimization):
                raise ValueError("f and g cannot have eq or ineq; state those with A, B and c.")
            operator = _flat_operator(traced, objective.layout, rows)
            blocks.append(Block(objective, operator, has_function))
            guess.append(flat)
        earlier = warm_start and warm_start.multipliers.eq
        multiplier = rows.flatten(broadcast_like(earlier, zeros, "warm_start.multipliers.eq", 0.0))
        form = Split(layout, (blocks[0], blocks[1]), constant, rows)
        return form, SplitPoint(guess[0], guess[1], multiplier)


def _zero_function(x: PyTree) -> Array:
    return jnp.zeros((), Layout.of(x).dtype)


def _as_problem(part: UserValue, args: UserValue, name: str) -> Problem:
    if isinstance(part, Problem):
        return part
    if not isinstance(part, type):
        if hasattr(part, "prox"):
            return Problem(_zero_function, prox=part)
        if hasattr(part, "project"):
            return Problem(_zero_function, domain=part)
        if callable(part):
            return Problem(part, args)
    raise TypeError(
        f"{name} is {part!r}; it must be a smooth function, a term such as jl.prox.l1(0.1), a set "
        "such as jl.sets.l2_ball(1.0), or a jl.Problem."
    )


def _is_number(value: UserValue) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "ndim", None) == 0


def _as_operator(given: UserValue, default: float, name: str) -> UserValue:
    if given is None or callable(given):
        return default if given is None else given
    if _is_number(given):
        require(given != 0, f"{name} is zero, so nothing links x and z; use minimize on each.")
        return given * 1.0
    matrix = jnp.asarray(given) if isinstance(given, list | tuple) else given
    if getattr(matrix, "ndim", None) != 2:
        raise ValueError(
            f"{name} has shape {np.shape(matrix)}; it must be a number, a matrix or a function."
        )
    return matrix


def _multiply(x: Array, matrix: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        return matrix @ x


def _trace_operator(
    given: UserValue, x: PyTree, name: str, variable: str
) -> tuple[_Traced, PyTree]:
    """The operator, and the shapes of its result."""
    if _is_number(given):
        return given, x
    if not callable(given) and getattr(x, "shape", ())[:1] != given.shape[1:]:
        raise ValueError(
            f"{name} has {given.shape[1]} columns but {variable} has shape "
            f"{jax.tree.map(jnp.shape, x)}; it must be an array with that many rows. "
            f"For a pytree, give {name} as a function."
        )
    call = call_of(given, ()) if callable(given) else call_of(_multiply, (given,))
    function = Closure.of(call, x)
    return function, function.outputs


def _flat_operator(operator: _Traced, source: Layout, rows: Layout) -> ScaledIdentity | LinearMap:
    return LinearMap(operator, source, rows) if callable(operator) else ScaledIdentity(operator)


def _like(leaf: Array | jax.ShapeDtypeStruct, layout: Layout) -> np.dtype:
    """The precision of x, real or complex as `leaf` is."""
    return np.result_type(layout.dtype, np.complex64 if leaf.dtype.kind == "c" else np.float32)


def _signature(tree: PyTree) -> PyTree:
    kinds = {True: "complex", False: "real"}
    return jax.tree.map(lambda leaf: f"{kinds[leaf.dtype.kind == 'c']}{list(leaf.shape)}", tree)
