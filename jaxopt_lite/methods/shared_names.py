"""Names that stand for a different algorithm on each kind of problem."""

from typing import Any

from jaxopt_lite.core.struct import static
from jaxopt_lite.engine.form import Form
from jaxopt_lite.engine.method import Method, find, option_names
from jaxopt_lite.engine.mixed import Mixed

__all__ = ["admm", "augmented_lagrangian", "interior_point", "newton", "newton_cg"]


class _Named(Method):
    """A name with options, which becomes a method once the problem is known."""

    solves = ()

    called: str = static()
    options: Mixed

    def specialise(self, problem: Form) -> Method:
        method, options = find(self.called, problem), self.options.tree
        if unknown := sorted(options.keys() - set(option_names(method))):
            raise ValueError(
                f"On a {problem.kind} problem, {self.called} has no option {unknown[0]!r}. "
                f"It has: {', '.join(option_names(method)) or 'none'}."
            )
        return method(**options).specialise(problem)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.tree.items())
        return f"{self.called}({options})"


def newton(**options: Any) -> Method:
    """Newton's method, for `minimize` and for `root`."""
    return _Named(called="newton", options=Mixed.of(options))


def newton_cg(**options: Any) -> Method:
    """Newton's method with a Krylov solver inside, for `minimize` and for `root`."""
    return _Named(called="newton_cg", options=Mixed.of(options))


def interior_point(**options: Any) -> Method:
    """The primal-dual interior-point method, for convex programs and nonlinear constraints."""
    return _Named(called="interior_point", options=Mixed.of(options))


def augmented_lagrangian(**options: Any) -> Method:
    """The method of multipliers, for convex programs and nonlinear constraints."""
    return _Named(called="augmented_lagrangian", options=Mixed.of(options))


def admm(**options: Any) -> Method:
    """The alternating direction method of multipliers, for `prox=`, `solve_split` and QPs."""
    return _Named(called="admm", options=Mixed.of(options))
