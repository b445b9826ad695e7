"""Names that stand for a different algorithm on each kind of problem."""

import inspect
import textwrap
from collections.abc import Callable
from typing import TypeVar

from jaxopt_lite.core import UserValue, static
from jaxopt_lite.engine import Algorithm, Form, Method
from jaxopt_lite.engine.catalogue import require_options, suitable
from jaxopt_lite.methods.constrained.interior_point.method import NonlinearInteriorPoint
from jaxopt_lite.methods.constrained.sequential.augmented_lagrangian import AugmentedLagrangian
from jaxopt_lite.methods.convex.first_order.admm import ConicADMM
from jaxopt_lite.methods.convex.first_order.augmented_lagrangian import ConicAugmentedLagrangian
from jaxopt_lite.methods.convex.interior_point.method import ConicInteriorPoint
from jaxopt_lite.methods.equations.newton import NewtonRoot
from jaxopt_lite.methods.equations.newton_krylov import NewtonKrylov
from jaxopt_lite.methods.minimization.smooth.newton import Newton
from jaxopt_lite.methods.minimization.smooth.newton_cg import NewtonCG
from jaxopt_lite.methods.splitting.admm import ProximalADMM, SplitADMM
from jaxopt_lite.tracing import Mixed

_Constructor = TypeVar("_Constructor", bound=Callable[..., Method])

NAMESAKES: dict[str, tuple[type[Method], ...]] = {
    "admm": (SplitADMM, ProximalADMM, ConicADMM),
    "augmented_lagrangian": (AugmentedLagrangian, ConicAugmentedLagrangian),
    "interior_point": (ConicInteriorPoint, NonlinearInteriorPoint),
    "newton": (Newton, NewtonRoot),
    "newton_cg": (NewtonCG, NewtonKrylov),
}


class _Named(Method):
    """Options that become one of several methods once the problem is known."""

    solves = ()

    shared_name: str = static()
    options: Mixed

    def __post_init__(self) -> None:
        require_options(self.options.tree, NAMESAKES[self.shared_name], self.shared_name)

    def specialise(self, problem: Form) -> Algorithm:
        method = suitable(NAMESAKES[self.shared_name], problem)
        require_options(self.options.tree, [method], f"On a {problem.kind} problem, {method.name}")
        return method(**self.options.tree).specialise(problem)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.tree.items())
        return f"{self.shared_name}({options})"


def _with_help_of_namesakes(constructor: _Constructor) -> _Constructor:
    """Add each namesake's options, defaults and docstring to what `help` shows."""
    name, sections = constructor.__name__, [inspect.getdoc(constructor) or ""]
    for method in NAMESAKES[name]:
        options = inspect.signature(method).parameters.values()
        call = f"{name}({', '.join(f'{option.name}={option.default!r}' for option in options)})"
        text = textwrap.indent(f"{call}\n\n{inspect.getdoc(method)}", "    ")
        sections.append(f"For {', '.join(method.solves)} problems:\n\n{text}")
    constructor.__doc__ = "\n\n".join(sections)
    return constructor


@_with_help_of_namesakes
def admm(**options: UserValue) -> Method:
    """The alternating direction method of multipliers: for splits, `prox=` and convex programs."""
    return _Named(shared_name="admm", options=Mixed.of(options))


@_with_help_of_namesakes
def augmented_lagrangian(**options: UserValue) -> Method:
    """The method of multipliers, for nonlinear constraints and for convex programs."""
    return _Named(shared_name="augmented_lagrangian", options=Mixed.of(options))


@_with_help_of_namesakes
def interior_point(**options: UserValue) -> Method:
    """The primal-dual interior-point method, for convex programs and for `minimize`."""
    return _Named(shared_name="interior_point", options=Mixed.of(options))


@_with_help_of_namesakes
def newton(**options: UserValue) -> Method:
    """Newton's method, for `minimize` and for equations."""
    return _Named(shared_name="newton", options=Mixed.of(options))


@_with_help_of_namesakes
def newton_cg(**options: UserValue) -> Method:
    """Newton's method with a Krylov solver inside, for `minimize` and for equations."""
    return _Named(shared_name="newton_cg", options=Mixed.of(options))
