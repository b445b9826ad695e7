"""An Optax optimiser as a method."""

from typing import NamedTuple, Self

import optax
from jax import Array

from jaxopt_lite.core import derived, static
from jaxopt_lite.engine import Method
from jaxopt_lite.methods.minimization.composite.start import feasible_start
from jaxopt_lite.methods.minimization.stochastic.updates import Updater, UpdaterState
from jaxopt_lite.problems.minimization.form import KINDS, Minimization, Point


class OptaxState(NamedTuple):
    point: Point
    updater: UpdaterState


class OptaxMethod(Method):
    """What `method=optax.adam(1e-2)` becomes: one update from the whole gradient at each step.

    Optimisers with a line search, such as `optax.lbfgs()`, get the function too. Their own calls
    to it are not counted in `evaluations`.

    Examples:
        >>> import optax
        >>> solution = jl.minimize(lambda x: (x - 2) ** 2, 0.0, method=optax.sgd(0.25))
        >>> print(f"{solution.x:.2f}")
        2.00
    """

    name = "optax"
    solves = KINDS
    # Momentum and schedules can go a long time without a new low.
    patience = 1000

    optimizer: optax.GradientTransformation | None = static(default=None)
    updater: Updater = derived()  # what `specialise` makes of `optimizer`

    def specialise(self, problem: Minimization) -> Self:
        if self.optimizer is None:
            raise ValueError("Pass the optimiser itself, as in method=optax.adam(1e-3).")
        return self.replace(optimizer=None, updater=Updater.of(self.optimizer, problem))

    def start(self, problem: Minimization, guess: Array) -> OptaxState:
        x = feasible_start(problem, guess)
        return OptaxState(problem.evaluate(x), self.updater.init(problem, x))

    def resume(self, problem: Minimization, fresh: OptaxState, previous: OptaxState) -> OptaxState:
        return fresh._replace(updater=previous.updater)

    def step(self, problem: Minimization, state: OptaxState) -> OptaxState:
        x, updater = self.updater.update(problem, state.point, state.updater)
        return OptaxState(problem.evaluate(x), updater)
