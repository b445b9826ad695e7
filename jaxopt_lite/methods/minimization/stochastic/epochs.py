"""Passes over shuffled data, with an Optax update for each minibatch."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxopt_lite.core import PyTree, UserValue, control, derived, static
from jaxopt_lite.engine import Method
from jaxopt_lite.methods.minimization.composite.start import feasible_start, origin
from jaxopt_lite.methods.minimization.stochastic.updates import Updater, UpdaterState
from jaxopt_lite.problems.functions import call_of
from jaxopt_lite.problems.minimization.form import KINDS, Minimization, Point
from jaxopt_lite.problems.minimization.minibatches import count_rows, in_batches
from jaxopt_lite.tracing import Closure, Mixed


class Average(NamedTuple):
    x: Array
    terms: Array


class Run(NamedTuple):
    x: Array
    updater: UpdaterState
    average: Average | None


class EpochState(NamedTuple):
    point: Point  # of the average, if there is one, with the loss over all the data
    run: Run
    epoch: Array
    evaluations: Array


class Epochs(Method):
    """The method behind `minimize_stochastic`. A step is an epoch."""

    solves = KINDS
    # Noise is no stall: all the epochs that were asked for are run.
    patience = 2**30

    data: PyTree
    key: Array
    average_from: Array | int | None
    batch_size: int = static()
    # `specialise` turns the first two of these into the last two.
    optimizer: optax.GradientTransformation | None = static()
    loss: Mixed | None
    updater: Updater = derived()
    batch_losses: tuple[Closure, ...] = ()  # for a whole batch, and for any rows that are left

    def specialise(self, problem: Minimization) -> Self:
        assert self.loss is not None
        function, args = self.loss.tree

        def trace(size: int) -> Closure:
            def loss(x: Array, batch: PyTree, *args: UserValue) -> Array:
                return function(problem.layout.unflatten(x), batch, *args).astype(x.dtype)

            batch = jax.tree.map(lambda leaf: leaf[:size], self.data)
            x = origin(problem)
            return Closure.of(call_of(loss, args), x, control.vary(batch, control.varying_axes(x)))

        sizes = self.batch_size, count_rows(self.data) % self.batch_size
        losses = tuple(trace(size) for size in sizes if size)
        updater = Updater.of(self.optimizer, problem)
        return self.replace(optimizer=None, loss=None, updater=updater, batch_losses=losses)

    def start(self, problem: Minimization, guess: Array) -> EpochState:
        x, zero = feasible_start(problem, guess), jnp.int32(0)
        average = None if self.average_from is None else Average(x, zero)
        run = Run(x, self.updater.init(problem, x), average)
        return EpochState(problem.evaluate(x), run, zero, zero)

    def resume(self, problem: Minimization, fresh: EpochState, previous: EpochState) -> EpochState:
        run = fresh.run._replace(updater=previous.run.updater)
        if run.average is not None and previous.run.average is not None:
            # The iterate runs ahead of the average that was returned, unless the user moved that.
            gap = jnp.abs(fresh.point.x - previous.run.average.x)
            unmoved = jnp.all(gap <= problem.eps**0.5 * jnp.max(jnp.abs(fresh.point.x)))
            run = control.select(unmoved, previous.run, run)
        return fresh._replace(run=run, epoch=previous.epoch)

    def step(self, problem: Minimization, state: EpochState) -> EpochState:
        key = jax.random.fold_in(self.key, state.epoch)
        order = jax.random.permutation(key, count_rows(self.data))
        whole, rest = in_batches(order, self.batch_size)

        def update(loss: Closure, rows: Array, run: Run) -> Run:
            batch = jax.tree.map(lambda leaf: jnp.take(leaf, rows, axis=0, mode="clip"), self.data)
            value, gradient = jax.value_and_grad(loss)(run.x, batch)
            # A short batch weighs less, so that every row counts the same.
            point = Point(run.x, value, gradient * (len(rows) / self.batch_size))
            x, updater = self.updater.update(problem, point, run.updater)
            if run.average is None or self.average_from is None:
                return Run(x, updater, None)
            count = jnp.where(state.epoch >= self.average_from, run.average.terms + 1, 0)
            mean = run.average.x + (x - run.average.x) / jnp.maximum(count, 1).astype(x.dtype)
            return Run(x, updater, Average(jnp.where(count > 1, mean, x), count))

        # Reverse mode then stores the parameters for each batch, and not the activations.
        one_batch = jax.checkpoint(lambda i, run: update(self.batch_losses[0], whole[i], run))
        run = control.fori_loop(0, len(whole), one_batch, state.run)
        if len(rest):
            run = update(self.batch_losses[1], rest, run)
        point = problem.evaluate(run.x if run.average is None else run.average.x)
        evaluations = state.evaluations + len(whole) + bool(len(rest))
        return EpochState(point, run, state.epoch + 1, evaluations)
