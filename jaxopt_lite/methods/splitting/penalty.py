"""ADMM's penalty, which moves to balance the primal and dual residuals."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg import divide, root

# The penalty changes when it is off by the first factor, and by at most the second.
_LEAST_CHANGE, _MOST_CHANGE = 2.0, 10.0
# The theory needs a penalty that settles, so each change waits longer, and they end.
_FIRST_WAIT, _MOST_CHANGES = 2, 50
# While the moves shrink by this much at each step, the penalty is good, whatever the balance.
_GOOD_RATE = 0.8
# It must not run away when a residual is exactly zero.
_PENALTY_RANGE = 1e12


class Penalty(NamedTuple):
    value: Array
    first: Array
    changes: Array
    age: Array  # steps since the last change
    move: Array  # the length of the last step, which never grows while the penalty stays

    @classmethod
    def of(cls, value: Array) -> Self:
        return cls(value, value, jnp.int32(0), jnp.int32(0), jnp.zeros_like(value))

    def rebalanced(self, primal: Array, dual: Array, move: Array) -> Self:
        """The penalty after a step of length `move` that left these residuals."""
        factor = root(divide(primal, dual, jnp.where(primal > 0, _MOST_CHANGE**2, 1)))
        due = (self.age >= _FIRST_WAIT + self.changes) & (self.changes < _MOST_CHANGES)
        due &= move > _GOOD_RATE * self.move
        change = due & ((factor > _LEAST_CHANGE) | (factor < 1 / _LEAST_CHANGE))
        value = self.value * jnp.clip(factor, 1 / _MOST_CHANGE, _MOST_CHANGE)
        value = jnp.clip(value, self.first / _PENALTY_RANGE, self.first * _PENALTY_RANGE)
        return self._replace(
            value=jnp.where(change, value, self.value),
            changes=self.changes + change,
            age=jnp.where(change, 0, self.age + 1),
            move=move,
        )
