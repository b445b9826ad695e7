"""What a workload consists of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class ByPrecision(NamedTuple):
    float64: float
    float32: float

    @property
    def current(self):
        return self.float64 if jax.config.jax_enable_x64 else self.float32


class Result(NamedTuple):
    """Our answer, and the counts that explain its time."""

    answer: jax.Array
    steps: jax.Array
    evaluations: jax.Array

    @classmethod
    def of(cls, solution):
        return cls(solution.x, solution.steps, solution.evaluations)


@dataclass(frozen=True)
class Contender:
    name: str
    solve: Callable  # (tol, *problem) -> answer; a native peer takes the whole batch
    tol: ByPrecision  # the loosest that passes the check
    tile: int | None = None  # problems at a time under `lax.map`; None is plain `vmap`

    @property
    def label(self):
        if self.tile is None:
            return self.name
        return f"{self.name}, lax.map" + (f" by {self.tile}" if self.tile > 1 else "")


class SelfTimed(NamedTuple):
    """A native peer's answers with its own clock's time, which leaves out the Python loop."""

    answer: np.ndarray
    seconds: float


@dataclass(frozen=True)
class Workload:
    batch: int
    generate: Callable  # (rng, batch) -> arrays, the shared ones first
    error: Callable  # (answers, *data) -> the error of each problem, in NumPy
    accuracy: ByPrecision
    ours: Contender
    peers: tuple[Contender, ...]
    unit: Callable  # (*problem) -> one evaluation or factorisation, for the floor
    units: str = "evaluations"  # the field of `Result` that counts them
    native: Contender | None = None
    shared: int = 0  # how many of the arrays all problems share

    def data(self, seed=0, batch=None):
        """The arrays of a batch, in JAX's current precision."""
        arrays = self.generate(np.random.default_rng(seed), batch or self.batch)
        return tuple(map(jnp.asarray, arrays))

    def batched(self, contender, tol=None):
        """The contender's solve, as a function of a whole batch's arrays."""
        tol = contender.tol.current if tol is None else tol
        return self.over_batch(lambda *problem: contender.solve(tol, *problem), contender.tile)

    def over_batch(self, function, tile=None):
        def mapped(*data):
            shared, own = data[: self.shared], data[self.shared :]

            def one(problem):
                return function(*shared, *problem)

            if len(own[0]) == 1:
                return jax.tree.map(lambda leaf: leaf[None], one([array[0] for array in own]))
            if tile is None:
                return jax.vmap(one)(own)
            return jax.lax.map(one, own, batch_size=tile if tile > 1 else None)

        return mapped

    def share_accurate(self, answers, data):
        with np.errstate(all="ignore"):
            errors = self.error(*(np.asarray(array, float) for array in (answers, *data)))
        return float(np.mean(errors <= self.accuracy.current))


def in_a_loop(solve, shared=0):
    """A native solver of one problem, as a solver of a batch."""

    def loop(tol, *data):
        problems = zip(*data[shared:], strict=True)
        return np.array([solve(tol, *data[:shared], *problem) for problem in problems])

    return loop


def remember_last(reference):
    """Compute an expensive reference once for a batch, however many contenders are checked."""
    last = {}

    def remembered(*data):
        key = tuple(array.tobytes() for array in data)
        if key not in last:
            last.clear()
            last[key] = reference(*data)
        return last[key]

    return remembered
