"""The loop, batching and derivatives, for any problem and method."""

from typing import Unpack

import optax

from jaxopt_lite.core import PyTree, UserValue
from jaxopt_lite.engine import Method, Options, Solution, Statement, driver
from jaxopt_lite.methods.foreign import Foreign
from jaxopt_lite.methods.minimization.stochastic.optax_method import OptaxMethod
from jaxopt_lite.tracing import Mixed

# What to write in place of the keywords that users bring from other libraries.
_INSTEAD = {
    ("maxiter", "maxfev"): "use max_steps",
    ("atol", "rtol", "ftol", "gtol", "xtol"): "use tol",
    ("jac", "hess", "hessp"): "derivatives come from autodiff",
    ("constraints",): "minimize takes the functions eq and ineq, with ineq(x) ≤ 0",
    ("A_ub", "b_ub", "A_eq", "b_eq"): "a program's constraints are Gx ≤ h and Ax = b",
    ("callback", "verbose", "disp"): "use progress=True or trace=True",
}


def solve(problem: Statement, x0: PyTree = None, **options: Unpack[Options]) -> Solution:
    """Run a method on a problem. Every other call takes the same keywords.

    Args:
        problem: A `Problem`, or the problem of another call, such as a `QuadraticProgram`.
        x0: The start: any pytree of real or complex arrays. A convex program, a linear system and
            a problem with a bracket need none.
        **options: The shared keywords, below.

    Keyword Args:
        method (Method | str): A method such as `jl.lbfgs(memory=20)`, its name, an Optax
            optimiser, or your own object with `init` and `update`. By default, the best for the
            problem's kind and size.
        tol (float): The bound on `optimality`; by default 1e-8 in float64 and 1e-5 in float32.
        max_steps (int): The most steps; the default depends on the method.
        warm_start (Solution): An earlier `Solution` to start from, in place of `x0`.
        diff (str): `"implicit"` differentiates the optimality conditions; `"unrolled"`
            differentiates the steps, with checkpoints, so that memory grows as √max_steps.
        trace (bool): Record each step in `Solution.trace`.
        progress (bool): Show a progress bar (needs tqdm).
        throw (bool): Raise if the solve fails, under `jit` too.

    Examples:
        >>> problem = jl.Problem(lambda x: jnp.cosh(x - 1))
        >>> print(jl.solve(problem, 0.0, method="lbfgs").x.round(3))
        1.0
    """
    if isinstance(x0, Solution):
        raise TypeError("x0 is a Solution; pass its x, or pass it as warm_start=.")
    for keywords, advice in _INSTEAD.items():
        if given := [keyword for keyword in keywords if keyword in options]:
            raise TypeError(f"Unknown keyword {given[0]!r}; {advice}.")
    options["method"] = _as_method(options.get("method"), problem)
    return driver.solve(problem, x0, options)


def _as_method(method: UserValue, problem: Statement) -> Method | str | None:
    if method is None or isinstance(method, Method | str):
        return method
    if isinstance(method, optax.GradientTransformation):
        return OptaxMethod(optimizer=method)
    if hasattr(method, "init") and hasattr(method, "update") and not isinstance(method, type):
        return Foreign(pair=Mixed.of(method), statement=problem)
    hint = " Call it, as in jl.lbfgs() or optax.adam(1e-3)." if callable(method) else ""
    raise TypeError(f"method is {method!r}; it must be a method or a method's name.{hint}")
