"""Load single problems of `sif2jax`, whose own import builds them all and takes minutes."""

import ast
import functools
import importlib
import importlib.util
import sys
import types
from pathlib import Path

FOLDERS = (
    "_unconstrained_minimisation",
    "_bounded_minimisation",
    "_constrained_minimisation",
    "_quadratic_problems",
    "_nonlinear_equations",
)


@functools.cache
def _package_root():
    """Register the package and its folders as empty modules, so that no `__init__` runs."""
    spec = importlib.util.find_spec("sif2jax")
    if spec is None:
        raise ModuleNotFoundError("The CUTEst problems need sif2jax: install `.[benchmarks]`.")
    root = Path(spec.origin).parent
    for parts in [(), ("cutest",), *(("cutest", folder) for folder in FOLDERS)]:
        module = types.ModuleType(".".join(("sif2jax", *parts)))
        module.__path__ = [str(root.joinpath(*parts))]
        sys.modules.setdefault(module.__name__, module)
    # Some problems import their base class from the top of the package.
    bases = vars(importlib.import_module("sif2jax._problem"))
    vars(sys.modules["sif2jax"]).update({k: v for k, v in bases.items() if "Abstract" in k})
    return root


@functools.cache
def index():
    """The module of each problem that the package publishes, by class name."""
    modules = {}
    for folder in FOLDERS:
        tree = ast.parse((_package_root() / "cutest" / folder / "__init__.py").read_text())
        nodes = list(ast.walk(tree))
        published = {getattr(node.func, "id", None) for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if isinstance(node, ast.ImportFrom):
                for name in published & {alias.name for alias in node.names}:
                    modules.setdefault(name, f"sif2jax.cutest.{folder}.{node.module}")
    return modules


def problem_class(name):
    if name not in index():
        raise KeyError(f"sif2jax has no problem called {name!r}.")
    return getattr(importlib.import_module(index()[name]), name)


def kind(problem):
    """`unconstrained`, `bounded` or `constrained`; None for a system of equations."""
    bases = {base.__name__ for base in type(problem).__mro__}
    kinds = ("unconstrained", "bounded", "constrained")
    return next((k for k in kinds if f"Abstract{k.title()}Minimisation" in bases), None)
