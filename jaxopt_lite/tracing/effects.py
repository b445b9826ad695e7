"""What a user's function does besides returning numbers, and what a solve must do about that."""

from collections.abc import Callable, Hashable

import jax
from jax import lax

from jaxopt_lite.backend.internals import ClosedJaxpr, Jaxpr, JaxprEqn, checkify, discharge_state
from jaxopt_lite.core import PyTree
from jaxopt_lite.core.control import MeshAxes, varying_axes
from jaxopt_lite.tracing import rules
from jaxopt_lite.tracing.program import Program, equations, inner_programs, reachable

_SELF_CONTAINED = {"DebugEffect", "NoDCEEffect"}
_COLLECTIVES = frozenset(
    """
    all_gather all_gather_invariant all_to_all pbroadcast pmax pmin ppermute psum psum_invariant
    reduce_scatter
    """.split()  # noqa: SIM905
)


def has_outer_effects(jaxpr: Jaxpr) -> bool:
    """Whether JAX must see the operations themselves, and not a primitive around them.

    Only printing and the axes of `shard_map` are known to need nothing of outer transformations,
    unlike checks, references and a named axis of `vmap`.
    """
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return any(
        type(effect).__name__ not in _SELF_CONTAINED and getattr(effect, "name", None) not in manual
        for effect in jaxpr.effects
    )


def discharge_local_references(jaxpr: Jaxpr) -> Jaxpr:
    """The same computation with values in place of the references that it makes for itself."""
    if not any(type(effect).__name__ == "InternalMutableArrayEffect" for effect in jaxpr.effects):
        return jaxpr
    # Discharging would drop a rule for derivatives whose function holds a reference.
    if any(eqn.effects and eqn.primitive.name in rules.CALLS for eqn in equations(jaxpr)):
        return jaxpr
    return discharge_state(ClosedJaxpr(jaxpr, ()), should_discharge=False, lower=False).jaxpr


def has_checks(jaxpr: Jaxpr) -> bool:
    return any(type(effect).__name__ == "ErrorEffect" for effect in jaxpr.effects)


def call_checked(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Outside `jit` a failed `checkify.check` raises, which a compiled function must imitate."""
    error, result = checkify.checkify(function)(*args)
    error.throw()
    return result


def require_independent(program: Program, captured: int, differing: MeshAxes) -> None:
    """Raise if the function couples problems that each take their own steps.

    Devices would wait for each other for ever, and each gradient would be of one share alone.

    Args:
        program: The user's function.
        captured: How many of its inputs come before x.
        differing: The `shard_map` axes along which the problems differ.
    """
    manual = jax.sharding.get_abstract_mesh().manual_axes
    jaxpr = program.jaxpr
    if not manual and not jaxpr.effects:
        return
    of_x = reachable(jaxpr, range(captured, len(jaxpr.invars)))
    for eqn in jaxpr.eqns:
        for axis in _collective_axes(eqn):
            if axis in manual:
                # `pmap` does not track what differs between devices.
                allowed = axis not in differing and axis in varying_axes(lax.axis_index(axis))
            else:
                allowed = of_x.isdisjoint(eqn.outvars)
            if not allowed:
                raise ValueError(
                    f"The function communicates along the axis {axis!r}, but each problem along "
                    "it takes its own steps. For one problem that devices share, use "
                    "jax.shard_map (with check_vma=True) in place of pmap or vmap, and end the "
                    "objective in lax.psum or lax.pmean. For separate problems, communicate "
                    "before the solve."
                )


def _collective_axes(eqn: JaxprEqn) -> set[Hashable]:
    if eqn.primitive.name in _COLLECTIVES:
        axes = eqn.params.get("axes", eqn.params.get("axis_name"))
        return {a for a in (axes if isinstance(axes, tuple) else [axes]) if not isinstance(a, int)}
    if eqn.primitive.name == "shard_map":  # Its axes are its own.
        return set()
    return set().union(*(_collective_axes(e) for inner in inner_programs(eqn) for e in inner.eqns))
