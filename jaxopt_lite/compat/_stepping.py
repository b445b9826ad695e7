"""Single steps as JAXopt takes them: from any params, on any data, and never half done."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.compat._types import StepSize
from jaxopt_lite.core import control, is_concrete
from jaxopt_lite.engine import Algorithm, Form, MethodState
from jaxopt_lite.engine.state import State, advance, begin
from jaxopt_lite.methods.minimization.composite.fista import Extrapolated
from jaxopt_lite.problems.convex.data import Guess
from jaxopt_lite.problems.equations.bracketed import Bracketed

# Up to this many trials, a loop of fixed length costs little, and reverse mode can pass through.
FEW_TRIALS = 8
# A line search that has not ended after this many trials goes on in the next `update`.
SEARCH_TRIALS = 40


def searches(stepsize: StepSize) -> bool:
    """Whether `stepsize` asks for a line search, as zero and negative numbers do."""
    return not callable(stepsize) and is_concrete(stepsize) and bool(stepsize <= 0)


def first_state(form: Form, method: Algorithm, guess: Array | Guess) -> State:
    # No error is below a negative tolerance, so a step is taken even at a solution.
    state = begin(form, method, guess, jnp.asarray(-1, form.dtype))
    return state.replace(inner=without_stale_gradient(state.inner))


def without_stale_gradient(inner: MethodState) -> MethodState:
    """A method's state without FISTA's extrapolated gradient, which new data would spoil."""
    return jax.tree.map(
        lambda node: Extrapolated(node.x, None) if isinstance(node, Extrapolated) else node,
        inner,
        is_leaf=lambda node: isinstance(node, Extrapolated),
    )


def resume(form: Form, method: Algorithm, state: State, last: MethodState, started: Array) -> State:
    """The fresh `state`, with what the method has learnt in earlier steps if it has `started`."""
    fresh = state.inner
    renew = {
        "point": not isinstance(form, Bracketed),  # A bracket is all that bisection remembers.
        "evaluations": True,
        # Step sizes that are given, or that follow from the data, are not learnt.
        "step_size": getattr(method, "step_size", None) is not None,
        "step_sizes": getattr(method, "quadratic", None) is not None,
    }
    kept = last._replace(**{key: getattr(fresh, key) for key in fresh._fields if renew.get(key)})
    return state.replace(inner=control.select(started, method.resume(form, kept, last), fresh))


def one_step(form: Form, method: Algorithm, state: State, trials: int, reversible: bool) -> State:
    """Make trials until one is accepted, but no more than `trials`."""
    if trials == 1:
        return advance(form, method, state)

    def unfinished(state: State) -> Array:
        return (state.updates == 0) | state.running & (state.steps == 0) & (state.updates < trials)

    with control.reversible_loops(reversible or trials <= FEW_TRIALS):
        return control.while_loop(
            unfinished, lambda state: advance(form, method, state), state, bound=trials
        )
