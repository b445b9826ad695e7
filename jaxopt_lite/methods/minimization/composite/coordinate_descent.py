"""Block coordinate descent."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.core import control, derived, require_choice, static
from jaxopt_lite.engine import Method
from jaxopt_lite.linalg import divide, max_norm, vecmat
from jaxopt_lite.methods.minimization.composite.scheduled import with_step_size
from jaxopt_lite.methods.minimization.composite.start import constant_hessian, feasible_start
from jaxopt_lite.methods.minimization.composite.step_size import ForwardBackward, default_step_size
from jaxopt_lite.problems.minimization.form import Minimization, Point

Blocks = int | Sequence[int] | np.ndarray | None

# After a move below this share of x, the step size of a block grows by at most this factor.
_SETTLED_MOVE, _SETTLED_GROWTH = 0.01, 1.01


class Quadratic(NamedTuple):
    hessian: Array
    step_sizes: Array  # one over the largest curvature in each block

    def move(self, point: Point, x: Array, entries: Array) -> Point:
        """Go to an x that differs in `entries`. The gradient follows; the value goes stale."""
        columns = jnp.take(self.hessian, entries, axis=0, mode="clip")
        return Point(x, point.value, point.gradient + vecmat(_pick(x - point.x, entries), columns))


class CoordinateState(NamedTuple):
    point: Point
    step_sizes: Array  # of each block
    sweeps: Array
    evaluations: Array


class CoordinateDescent(ForwardBackward):
    """xᵢ ← prox(xᵢ − tᵢ∇ᵢf(x), tᵢ), for one block i of x at a time. A step is a sweep over them.

    If f is quadratic, as in least squares, and has at most 2048 variables, its Hessian is formed
    once. A coordinate is then minimised exactly, at the cost of one column, and a sweep needs one
    evaluation. Otherwise every block costs an evaluation, and learns a step size of its own.

    Attributes:
        order: `"cyclic"`; `"random"`, with replacement; or `"greedy"`, which takes the block
            that promises the largest decrease.
        blocks: The size of each block, or a sequence with the label of each entry's block, in
            the order of x's flattened leaves. By default each coordinate is a block. The `prox`
            term or the `domain` must act on each block alone.
        key: The random key for `order="random"`.
        step_size: A fixed step for all blocks, or a schedule over the sweeps.

    Examples:
        >>> solution = jl.minimize(
        ...     lambda x: (x[0] + x[1] - 3) ** 2 + x[1] ** 2,
        ...     jnp.zeros(2),
        ...     prox=jl.prox.l1(1.0),
        ...     method=jl.coordinate_descent(),
        ... )
        >>> print(*(f"{entry:.2f}" for entry in solution.x))
        2.50 0.00

    References:
        Wright, "Coordinate descent algorithms", 2015. Friedman, Hastie and Tibshirani,
        "Regularization paths for generalized linear models via coordinate descent", 2010.
    """

    name = "coordinate_descent"
    max_steps = 10_000

    order: str = static(default="cyclic")
    blocks: Blocks = static(default=None)
    key: Array | None = None
    quadratic: Quadratic | None = derived()  # set by `specialise`

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice(self.order, "order", ("cyclic", "random", "greedy"))
        if self.blocks is not None and np.ndim(self.blocks):
            self.__dict__["blocks"] = tuple(np.ravel(self.blocks).tolist())
        elif not (self.blocks is None or isinstance(self.blocks, int) and self.blocks >= 1):
            raise ValueError(
                f"blocks is {self.blocks!r}; it must be a Python integer, at least 1, or a "
                "sequence with a label for each entry of x."
            )

    def specialise(self, problem: Minimization) -> Method:
        part = problem.nonsmooth
        if self.blocks is None and part is not None and not part.separable:
            raise ValueError(
                f"{type(part).__name__} couples the coordinates, so single ones cannot move. Give "
                "coordinate_descent the blocks that it acts on separately, or use fista."
            )
        if isinstance(self.blocks, tuple) and len(self.blocks) != problem.size:
            raise ValueError(
                f"blocks has {len(self.blocks)} labels but x has {problem.size} entries; "
                "give one label for each."
            )
        # Found here, outside the state, it is shared by a batch that shares its matrix.
        method = self.replace(quadratic=_analyse(problem, self.blocks))
        return with_step_size(method, self.step_size)

    def start(self, problem: Minimization, guess: Array) -> CoordinateState:
        point = problem.evaluate(feasible_start(problem, guess))
        if self.quadratic is None or self.step_size is not None:
            count = len(_members(self.blocks, problem.size))
            step_sizes = jnp.full(count, self.first_step_size(point))
        else:
            step_sizes = self.quadratic.step_sizes
        return CoordinateState(point, step_sizes, jnp.int32(0), jnp.int32(1))

    def step(self, problem: Minimization, state: CoordinateState) -> CoordinateState:
        members = jnp.asarray(_members(self.blocks, problem.size))
        count = len(members)
        if self.order == "random":
            key = jax.random.key(0) if self.key is None else self.key
            draws = jax.random.randint(jax.random.fold_in(key, state.sweeps), (count,), 0, count)

        def visit(turn: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
            point, step_sizes = carry
            if self.order == "greedy":
                block = _most_promising(problem, point, members, step_sizes)
            else:
                block = draws[turn] if self.order == "random" else turn
            entries, step_size = members[block], step_sizes[block]
            target = problem.prox(point.x - step_size * point.gradient, step_size)
            inside = jnp.any(jnp.arange(problem.size) == entries[:, None], axis=0)
            x = jnp.where(inside, target, point.x)
            if self.quadratic is not None:
                return self.quadratic.move(point, x, entries), step_sizes
            point, step_size = self._try(problem, point, x, step_size)
            return point, step_sizes.at[block].set(step_size)

        point, step_sizes = control.fori_loop(0, count, visit, (state.point, state.step_sizes))
        if self.quadratic is not None:
            point = problem.evaluate(point.x)
        evaluations = state.evaluations + (count if self.quadratic is None else 1)
        return CoordinateState(point, step_sizes, state.sweeps + 1, evaluations)

    def _try(
        self, problem: Minimization, point: Point, x: Array, step_size: Array
    ) -> tuple[Point, Array]:
        """The point at x, unless the step there was too long, and the block's next step size."""
        new = problem.evaluate(x)
        accepted, size = self.backtrack(problem, point, new, step_size, overshoot=True)
        # A block at rest shows no curvature, and must not grow its step sweep after sweep.
        limit = jnp.maximum(step_size, default_step_size(point))
        size = jnp.where(jnp.all(x == point.x), jnp.minimum(size, limit), size)
        if self.blocks not in (None, 1):
            # A step that suits one direction of a block may be unstable in another. Backtracking
            # keeps x from showing that, but not its unrolled derivative. So steps settle.
            settled = max_norm(x - point.x) <= _SETTLED_MOVE * max_norm(x)
            size = jnp.where(settled, jnp.minimum(size, _SETTLED_GROWTH * step_size), size)
        return control.select(accepted, new, point), size


def _members(blocks: Blocks, size: int) -> np.ndarray:
    """A row of indices for each block, padded with `size`."""
    labels = np.asarray(blocks) if isinstance(blocks, tuple) else np.arange(size) // (blocks or 1)
    counts = np.unique(labels, return_counts=True)[1]
    table = np.full((len(counts), counts.max()), size, np.int32)
    table[np.arange(counts.max()) < counts[:, None]] = np.argsort(labels, kind="stable")
    return table


def _pick(vector: Array, entries: Array) -> Array:
    return jnp.take(vector, entries, mode="fill", fill_value=0)


def _most_promising(problem: Minimization, point: Point, members: Array, sizes: Array) -> Array:
    """The Gauss-Southwell-Lipschitz rule, on the gradient mapping."""
    residual = problem.residual(point, jnp.min(sizes))
    return jnp.argmax(sizes * jnp.sum(_pick(residual, members) ** 2, axis=1))


@functools.partial(jax.jit, static_argnames="blocks")
def _analyse(problem: Minimization, blocks: Blocks) -> Quadratic | None:
    hessian = constant_hessian(problem)
    if hessian is None:
        return None
    members = _members(blocks, problem.size)
    if members.shape[1] == 1:
        curvatures = jnp.abs(jnp.diagonal(hessian))[members[:, 0]]
    else:
        parts = jnp.pad(hessian, (0, 1))[members[:, :, None], members[:, None, :]]
        curvatures = jnp.max(jnp.abs(jnp.linalg.eigvalsh(parts)), axis=1)
    # Along a flat block any step is safe, and a long one reaches the kink or the bound.
    flat = divide(problem.eps**-0.5, jnp.max(curvatures), problem.eps**-0.5)
    return Quadratic(hessian, divide(1, curvatures, flat))


coordinate_descent = CoordinateDescent
