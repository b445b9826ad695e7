"""The library's methods by name, and the checks on a method that a user chose."""

import dataclasses
import difflib
from collections.abc import Iterable, Sequence

from jaxopt_lite.core import Struct
from jaxopt_lite.engine.algorithm import Algorithm
from jaxopt_lite.engine.form import Form
from jaxopt_lite.linalg import require_fits

CATALOGUE: list[type[Algorithm]] = []


def choose(method: Algorithm | str | None, problem: Form) -> Algorithm:
    """The method to run: a default, one found by name, or the user's own choice, checked."""
    if method is None or isinstance(method, str):
        method = find(method or problem.default_method, problem)()
    if method.solves and problem.kind not in method.solves:
        raise _unsuitable(method.name or type(method).__name__, problem)
    method = method.specialise(problem)
    step_size = getattr(method, "step_size", None)
    if type(method) in CATALOGUE and callable(step_size) and not isinstance(step_size, Struct):
        raise TypeError(f"step_size is a function, but {method.name} takes only a number.")
    require_method_fits(method, problem)
    return method


def require_method_fits(method: Algorithm, problem: Form) -> None:
    name = method.name or type(method).__name__
    require_fits(method.largest_matrix(problem), problem.dtype, name, method.when_too_large)


def find(name: str, problem: Form) -> type[Algorithm]:
    """The class called `name` that solves this kind of problem."""
    names = sorted({method.name for method in CATALOGUE})
    if name not in names:
        close = difflib.get_close_matches(name.lower().replace("-", "_"), names, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        if name.lower() in ("adam", "adamw", "sgd"):
            hint = f" Pass the Optax optimiser itself: method=optax.{name.lower()}(1e-3)."
        raise ValueError(f"There is no method {name!r}.{hint} {_alternatives(problem)}")
    return suitable([method for method in CATALOGUE if method.name == name], problem)


def suitable(namesakes: Sequence[type[Algorithm]], problem: Form) -> type[Algorithm]:
    for method in namesakes:
        if problem.kind in method.solves:
            return method
    raise _unsuitable(namesakes[0].name, problem)


def require_options(given: Iterable[str], methods: Sequence[type[Algorithm]], subject: str) -> None:
    """Raise if an option belongs to none of the methods."""
    fields = [field for method in methods for field in dataclasses.fields(method)]
    known = {field.name for field in fields if field.init}
    if unknown := sorted(set(given) - known):
        raise TypeError(
            f"{subject} has no option {unknown[0]!r}. It has: {', '.join(sorted(known)) or 'none'}."
            " tol and max_steps go to the call."
        )


def _unsuitable(name: str, problem: Form) -> ValueError:
    return ValueError(f"{name} cannot solve a {problem.kind} problem. {_alternatives(problem)}")


def _alternatives(problem: Form) -> str:
    names = sorted({method.name for method in CATALOGUE if problem.kind in method.solves})
    return f"Methods for a {problem.kind} problem: {', '.join(names)}."
