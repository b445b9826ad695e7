"""Names that stand for a different algorithm on each kind of problem."""

from typing import Any

from jaxopt_lite.core.struct import static
from jaxopt_lite.engine.form import Form
from jaxopt_lite.engine.method import Method, option_names, suitable
from jaxopt_lite.engine.mixed import Mixed
from jaxopt_lite.methods.conic.interior_point import ConicInteriorPoint
from jaxopt_lite.methods.equations.newton import NewtonRoot
from jaxopt_lite.methods.equations.newton_krylov import NewtonKrylov
from jaxopt_lite.methods.first_order_conic.admm import ConicADMM
from jaxopt_lite.methods.first_order_conic.augmented_lagrangian import ConicAugmentedLagrangian
from jaxopt_lite.methods.multipliers.augmented_lagrangian import AugmentedLagrangian
from jaxopt_lite.methods.nonlinear.interior_point import NonlinearInteriorPoint
from jaxopt_lite.methods.smooth.newton import Newton
from jaxopt_lite.methods.smooth.newton_cg import NewtonCG
from jaxopt_lite.methods.splitting.admm import ProximalAdmm, SplitAdmm


class _Named(Method):
    """Options that become one of several methods once the problem is known."""

    solves = ()

    candidates: tuple[type[Method], ...] = static()
    options: Mixed

    def specialise(self, problem: Form) -> Method:
        method, options = suitable(self.candidates, problem), self.options.tree
        _check_options(options, [method], f"On a {problem.kind} problem, {method.name}")
        return method(**options).specialise(problem)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.tree.items())
        return f"{self.candidates[0].name}({options})"


def _one_of(*candidates: type[Method], options: dict[str, Any]) -> Method:
    _check_options(options, list(candidates), candidates[0].name)
    return _Named(candidates=candidates, options=Mixed.of(options))


def _check_options(options: dict[str, Any], methods: list[type[Method]], subject: str) -> None:
    known = sorted({name for method in methods for name in option_names(method)})
    if unknown := sorted(options.keys() - set(known)):
        raise TypeError(
            f"{subject} has no option {unknown[0]!r}. It has: {', '.join(known) or 'none'}."
        )


def newton(**options: Any) -> Method:
    """Newton's method, for `minimize` and for equations.

    Options for `minimize`: `variant`, `indefinite`, `line_search`. For equations: `step_size`,
    `trust_radius`.
    """
    return _one_of(Newton, NewtonRoot, options=options)


def newton_cg(**options: Any) -> Method:
    """Newton's method with a Krylov solver inside, for `minimize` and for equations.

    Options: `preconditioner` and `max_inner_steps`; for `minimize` also `line_search`, and for
    equations `memory`.
    """
    return _one_of(NewtonCG, NewtonKrylov, options=options)


def interior_point(**options: Any) -> Method:
    """The primal-dual interior-point method, for convex programs and for `minimize`.

    Options for `minimize`: `hessian`, `barrier`, `adaptive`.
    """
    return _one_of(ConicInteriorPoint, NonlinearInteriorPoint, options=options)


def augmented_lagrangian(**options: Any) -> Method:
    """The method of multipliers, for convex programs and for nonlinear constraints.

    Options: `penalty`, `growth`, `max_inner_steps`; for nonlinear constraints also `inner`.
    """
    return _one_of(ConicAugmentedLagrangian, AugmentedLagrangian, options=options)


def admm(**options: Any) -> Method:
    """The alternating direction method of multipliers: for `prox=`, splits and convex programs.

    Options: `penalty`, `adaptive`, `relaxation`, `inner_tol`, `max_inner_steps`; for convex
    programs also `polish` and `iterations`.
    """
    return _one_of(ProximalAdmm, SplitAdmm, ConicADMM, options=options)
