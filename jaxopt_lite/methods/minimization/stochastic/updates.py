"""An Optax optimiser on flat vectors, with a proximal step after each update.

A proximal step needs a step size, which Optax does not tell, and which for Adam differs by
coordinate. So the optimiser is fed the gradient plus s, the last subgradient of the term, and

    v = x + update + t·s,    x⁺ = prox(v, t),    s⁺ = (v − x⁺)/t.

For any t > 0 this rests only where the gradient is −s, which is at a solution. Here t is the
recent ratio of the update's length to that of its input; for SGD that is the learning rate, and
the step is exactly proximal SGD.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxopt_lite.core import PyTree, Struct, UserValue, control
from jaxopt_lite.linalg import divide, dot, root
from jaxopt_lite.methods.minimization.composite.start import origin
from jaxopt_lite.problems.minimization.form import Minimization, Point
from jaxopt_lite.tracing import Closure

# t remembers about ten updates, so that it hardly depends on the noise of the latest.
_MEMORY = 0.9


class Shift(NamedTuple):
    subgradient: Array
    lengths: Array  # recent squared lengths of the update and of its input


class UpdaterState(NamedTuple):
    optimizer: PyTree
    shift: Shift | None  # None on a smooth problem


class Updater(Struct):
    """The optimiser's two functions, traced, so that a learning rate in them may be a tracer."""

    first_state: Closure
    next_update: Closure

    @classmethod
    def of(cls, optimizer: UserValue, problem: Minimization) -> "Updater":
        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(
                f"optimizer is {optimizer!r}; it must be an Optax optimiser, such as "
                "optax.adam(1e-3)."
            )
        layout, zero = problem.layout, origin(problem)
        optimizer = optax.with_extra_args_support(optimizer)

        def init(x: Array) -> PyTree:
            state = jax.tree.map(_plain, optimizer.init(layout.unflatten(x)))
            return control.vary(state, control.varying_axes(x))

        first_state = Closure.capture(init, zero)

        def update(point: Point, subgradient: Array, state: PyTree) -> tuple[Array, PyTree]:
            def value_fn(tree: PyTree) -> Array:
                x = layout.flatten(tree)
                return problem.value(problem.confine(x)) + dot(subgradient, x - point.x)

            x, gradient = layout.unflatten(point.x), layout.unflatten(point.gradient + subgradient)
            typed = jax.tree.map(_typed, state, jax.eval_shape(optimizer.init, x))
            change, new = optimizer.update(
                gradient, typed, x, value=point.value, grad=gradient, value_fn=value_fn
            )
            new = jax.tree.map(lambda leaf, old: _plain(leaf).astype(old.dtype), new, state)
            return layout.flatten(change), new

        state = first_state(zero) if control.inside_shard_map() else first_state.outputs
        return cls(first_state, Closure.capture(update, Point(zero, zero[0], zero), zero, state))

    def init(self, problem: Minimization, x: Array) -> UpdaterState:
        shift = Shift(jnp.zeros_like(x), jnp.zeros(2, x.dtype))
        return UpdaterState(self.first_state(x), None if problem.kind == "smooth" else shift)

    def update(
        self, problem: Minimization, point: Point, state: UpdaterState
    ) -> tuple[Array, UpdaterState]:
        """The next x, from a point whose value and gradient may be those of a minibatch."""
        if state.shift is None:
            change, own = self.next_update(point, jnp.zeros_like(point.x), state.optimizer)
            return point.x + change, UpdaterState(own, None)
        subgradient, lengths = state.shift
        change, own = self.next_update(point, subgradient, state.optimizer)
        shifted = point.gradient + subgradient
        lengths = _MEMORY * lengths + jnp.stack([dot(change, change), dot(shifted, shifted)])
        step_size = root(divide(lengths[0], lengths[1]))
        # Before any update, a short step finds a subgradient without moving x much.
        step_size = jnp.where(step_size > 0, step_size, problem.eps**0.5)
        target = point.x + change + step_size * subgradient
        x = problem.prox(target, step_size)
        return x, UpdaterState(own, Shift((target - x) / step_size, lengths))


def _is_key(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: ArrayLike) -> Array:
    """An array of numbers with a fixed type, as the loop needs."""
    leaf = jnp.asarray(leaf)
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf.astype(leaf.dtype)


def _typed(leaf: Array, like: jax.ShapeDtypeStruct) -> Array:
    return jax.random.wrap_key_data(leaf) if _is_key(like) else leaf
