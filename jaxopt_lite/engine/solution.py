"""What a solve returns."""

from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxopt_lite.core import PyTree, Status, Struct, is_concrete

# A `State`, which cannot be imported here because it depends on this module.
FinalState: TypeAlias = Any

_ADVICE = {
    Status.MAX_STEPS: "the steps ran out. Raise max_steps, or go on with warm_start=solution.",
    Status.STALLED: (
        "no step made progress. tol may be below what the dtype can reach (loosen it, or use "
        "float64), or the function may be nonsmooth, noisy or badly scaled."
    ),
    Status.NONFINITE: (
        "NaN or infinity appeared. Check the data and the function at the start, "
        "add bounds, or lower a fixed step size."
    ),
    Status.INFEASIBLE: (
        "no point was found that meets the constraints. Check their signs (ineq ≤ 0); "
        "if they are not convex, try another start."
    ),
    Status.UNBOUNDED: "the objective falls without limit. Check its sign, or add constraints.",
    Status.INVALID: (
        "the data is not valid: a bracket with no change of sign, a linear system that is not "
        "symmetric positive definite (pass symmetric=False), or else crossed bounds, a negative "
        "weight, an empty set or a non-convex P, which an error names outside jit and vmap."
    ),
}


class Multipliers(NamedTuple):
    """Lagrange multipliers, each shaped like its constraint, or `None` without one.

    The Lagrangian is f + eqᵀ·eq(x) + ineqᵀ·ineq(x) + lowerᵀ(lb − x) + upperᵀ(x − ub), so all
    but `eq` are nonnegative. `cone` belongs to Ax + s = b in a conic program.
    """

    eq: PyTree = None
    ineq: PyTree = None
    lower: PyTree = None
    upper: PyTree = None
    cone: PyTree = None


class Trace(NamedTuple):
    """The start and each step, in arrays of `max_steps + 1` rows; unused rows are NaN.

    `x` is `None` for problems of more than 1000 variables.
    """

    value: Array
    optimality: Array
    x: PyTree


class Solution(Struct):
    """The result of any solve: a pytree of arrays, with leading axes under `vmap`.

    Attributes:
        x: The point, in the structure and dtype of the start.
        value: The objective there, with the `prox` term.
        aux: The function's second result, with `has_aux=True`.
        multipliers: See `Multipliers`.
        status: A `Status` code; `success` says whether it is `CONVERGED`.
        optimality: The problem's scaled residual at `x`, which `tol` bounds.
        steps: Completed steps.
        evaluations: Calls that the method made to the function, rejected trials included.
        trace: A `Trace`, with `trace=True`.
        state: The final state, for `warm_start`. Its inner fields are private.
        details: What only some problems have, such as `gap`; each is also an attribute.
    """

    x: PyTree
    value: Array
    aux: PyTree
    multipliers: Multipliers
    status: Array
    optimality: Array
    steps: Array
    evaluations: Array
    trace: Trace | None = None
    state: FinalState = None
    details: dict[str, PyTree] | None = None

    @property
    def success(self) -> Array:
        return self.status == int(Status.CONVERGED)

    def __getattr__(self, name: str) -> PyTree:
        details = self.__dict__.get("details") or {}
        if name not in details:
            known = ["success", *(field for field in vars(self) if field != "details"), *details]
            raise AttributeError(f"This Solution has no {name!r}. It has: {', '.join(known)}.")
        return details[name]

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray) or not is_concrete(self):
            return f"Solution(x={self.x!r}, status={self.status!r})"
        status, steps = np.asarray(self.status), np.asarray(self.steps)
        if status.ndim:
            lines = [f"Solution of {' × '.join(map(str, status.shape))} problems"]
            for code in np.unique(status):
                taken = steps[status == code]
                lines.append(
                    f"  {Status(code).name}: {taken.size}, in {taken.min()} to {taken.max()} steps"
                )
        else:
            with np.printoptions(precision=6, threshold=10, edgeitems=3):
                x = jax.tree.map(lambda leaf: _Unquoted(str(np.asarray(leaf))), self.x)
            lines = [
                f"Solution: {Status(int(status)).name} after {steps} steps",
                f"  x           {x}",
                f"  value       {float(self.value):.8g}",
                f"  optimality  {float(self.optimality):.2g}",
            ]
        return "\n".join(lines + explain(status))


class _Unquoted(str):
    __repr__ = str.__str__


def explain(status: np.ndarray) -> list[str]:
    """What happened and what to try, for each kind of failure among the codes."""
    return [f"{code.name}: {advice}" for code, advice in _ADVICE.items() if (status == code).any()]
