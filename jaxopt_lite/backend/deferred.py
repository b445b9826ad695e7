"""A computation whose form is chosen last, when its platform and all its `vmap`s are known.

It is a JAX primitive that holds traced programs. `vmap` only makes a note on it, so nothing is
traced for a platform or a batch that the final program does not have. It has no derivative.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxopt_lite.backend import internals
from jaxopt_lite.backend.internals import Aval, Axes, BatchAxis, Jaxpr, JaxprEqn, mlir
from jaxopt_lite.core import PyTree, settings
from jaxopt_lite.tracing import Closure, closures_in

NAME = "deferred_job"


class Job(Protocol):
    """A pytree of closures that together compute the result of `last`."""

    @property
    def last(self) -> Closure: ...

    def ending_with(self, last: Closure) -> "Job": ...

    def __call__(self) -> PyTree: ...


class Level(NamedTuple):
    """One `vmap`. Levels are listed outermost first, which is the order of a leaf's axes."""

    batched: tuple[bool, ...]  # for each leaf of the job
    size: int


AnyJob = TypeVar("AnyJob", bound=Job)
Runner: TypeAlias = Callable[[AnyJob, tuple[Level, ...]], PyTree]


class _Plan(NamedTuple):
    structure: PyTreeDef  # of the job
    places: tuple[int, ...]  # of each of its leaves among the operands
    levels: tuple[Level, ...]
    on_cpu: Runner
    elsewhere: Runner
    x64: bool

    def job(self, leaves: Sequence[object]) -> Job:
        return self.structure.unflatten(leaves[place] for place in self.places)

    def __repr__(self) -> str:
        return f"batch of {tuple(level.size for level in self.levels)}"


def run(job: AnyJob, on_cpu: Runner[AnyJob], elsewhere: Runner[AnyJob]) -> PyTree:
    """`job()`, computed by one of two runners, without a derivative."""
    leaves, structure = jax.tree.flatten(job)
    leaves, places = distinct(leaves)
    plan = _Plan(structure, places, (), on_cpu, elsewhere, jax.enable_x64.value)
    # As parameters, the programs show to whatever searches a jaxpr, such as an outer solve.
    programs = tuple(closure.program.jaxpr for closure in closures_in(job))
    results = _job.bind(*lax.stop_gradient(leaves), plan=plan, programs=programs)
    return job.last.program.output_structure.unflatten(results)


def distinct(leaves: list[Array]) -> tuple[list[Array], tuple[int, ...]]:
    """Each array once, so that closures share a problem's data; and where each leaf now is."""
    arrays = {id(leaf): leaf for leaf in leaves}
    places = {key: place for place, key in enumerate(arrays)}
    return list(arrays.values()), tuple(places[id(leaf)] for leaf in leaves)


def _compute(*leaves: Array, plan: _Plan, cpu: bool = False, **_: Sequence[Jaxpr]) -> list[Array]:
    with jax.enable_x64(plan.x64), settings.defaults():
        runner = plan.on_cpu if cpu else plan.elsewhere
        return jax.tree.leaves(runner(plan.job(leaves), plan.levels))


def _types(*leaves: Aval, plan: _Plan, programs: Sequence[Jaxpr]) -> tuple[list[Aval], frozenset]:
    types = [var.aval for var in plan.job(leaves).last.program.jaxpr.outvars]
    for level in reversed(plan.levels):
        types = [internals.core.unmapped_aval(level.size, 0, aval) for aval in types]
    return types, frozenset().union(*(program.effects for program in programs))


def _add_level(
    axis: BatchAxis, leaves: list[Array], places: Axes, plan: _Plan, programs: Sequence[Jaxpr]
) -> tuple[list[Array], Axes]:
    batched = tuple(places[operand] is not None for operand in plan.places)
    if any(batched):
        if axis.explicit_mesh_axis:
            raise ValueError(
                f"vmap's batch is split over the explicit mesh axes {axis.explicit_mesh_axis}. "
                "Write jl.shard(fn) in place of jax.vmap(fn)."
            )
        pairs = zip(leaves, places, strict=True)
        leaves = [leaf if place is None else jnp.moveaxis(leaf, place, 0) for leaf, place in pairs]
        plan = plan._replace(levels=(Level(batched, axis.size), *plan.levels))
    results = _job.bind(*leaves, plan=plan, programs=programs)
    return results, [0 if any(batched) else None] * len(results)


def _drop_unused(used: list[bool], *context: JaxprEqn) -> tuple[list[bool], JaxprEqn | None]:
    """Most of a solution is the method's state, which a program seldom reads."""
    equation = context[-1]  # What comes before it depends on the version of JAX.
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    plan = equation.params["plan"]
    job = plan.job([0] * len(equation.invars))
    job = job.ending_with(job.last.replace(program=job.last.program.only(used)))
    params = equation.params | {"plan": plan._replace(structure=jax.tree.structure(job))}
    outputs = [var for var, is_used in zip(equation.outvars, used, strict=True) if is_used]
    return [True] * len(equation.invars), equation.replace(outvars=outputs, params=params)


_job = internals.core.Primitive(NAME)
_job.multiple_results = True
_job.def_impl(_compute)
_job.def_effectful_abstract_eval(_types)
internals.batching.fancy_primitive_batchers[_job] = _add_level
internals.partial_eval.dce_rules[_job] = _drop_unused
mlir.register_lowering(_job, mlir.lower_fun(_compute))
mlir.register_lowering(_job, mlir.lower_fun(functools.partial(_compute, cpu=True)), "cpu")
