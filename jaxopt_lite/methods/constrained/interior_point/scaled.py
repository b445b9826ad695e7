"""The problem as the interior-point method sees it: scaled, with slacks and a barrier.

Each bound and each inequality is a pair of a distance d > 0 and a dual z > 0, and the barrier
parameter μ asks for d·z = μ. The pairs lie in one vector: lower bounds, upper bounds, slacks.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Struct
from jaxopt_lite.linalg import Dense, Operator, divide, dot
from jaxopt_lite.problems.bounds import Bounds
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.constrained.kkt import Point

# A bound this large stands for none.
_INFINITE_BOUND = 1e19
# Linear damping keeps the barrier of a one-sided bound from driving x away for ever.
_KAPPA_D = 1e-5
# Beyond this the barrier on a slack levels off, or a fast-growing constraint would outweigh f.
_FAR_SLACK = 1e5


class Iterate(NamedTuple):
    """The method's variables, or a direction in them."""

    x: Array
    multipliers: Array  # of the scaled equalities
    distances: Array  # 1 where there is no bound
    duals: Array  # 0 where there is no bound


class Scaling(NamedTuple):
    objective: Array
    constraints: Array
    columns: Array  # the user's x over the method's: powers of two, so that bounds stay exact


class Model(NamedTuple):
    """The scaled functions and their derivatives at an iterate."""

    value: Array
    gradient: Array
    constraints: Array
    jacobian: Operator
    hessian: Operator  # of the Lagrangian


class Noise(NamedTuple):
    """The rounding errors to expect at an iterate. No test asks for less."""

    objective: Array
    lagrangian_gradient: Array
    constraints: Array

    def violation(self, residual: Array) -> Array:
        return jnp.sum(jnp.maximum(jnp.abs(residual) - self.constraints, 0))


class Scaled(Struct):
    problem: Constrained
    scaling: Scaling
    box: Bounds  # on the method's x
    fixed: Array  # the coordinates whose bounds leave no number between them
    present: Array  # which pairs are real
    damping: Array  # the slope of the linear damping in each distance, for μ = 1

    @classmethod
    def of(cls, problem: Constrained, scaling: Scaling) -> "Scaled":
        lower, upper = problem.box
        fixed = (upper - lower <= 2 * problem.eps * jnp.abs(lower)) & (lower > -jnp.inf)
        below, above = ~fixed & (lower > -_INFINITE_BOUND), ~fixed & (upper < _INFINITE_BOUND)
        present = jnp.ones(problem.ineq_count, bool)
        one_sided = ~present
        if problem.bounds is not None:
            present = jnp.concatenate([below, above, present])
            one_sided = jnp.concatenate([below & ~above, above & ~below, one_sided])
        box = Bounds(lower / scaling.columns, upper / scaling.columns)
        damping = _KAPPA_D * one_sided.astype(problem.dtype)
        return cls(problem, scaling, box, fixed, present, damping)

    # The pairs.

    @property
    def bound_count(self) -> int:
        return 0 if self.problem.bounds is None else 2 * self.problem.size

    def pairs(self, lower: Array, upper: Array, slacks: Array) -> Array:
        return jnp.concatenate([lower, upper, slacks]) if self.bound_count else slacks

    def on_x(self, pairs: Array, upper_sign: int) -> Array:
        """For each coordinate, its lower bound's entry plus or minus its upper bound's."""
        n = self.problem.size
        if not self.bound_count:
            return jnp.zeros(n, pairs.dtype)
        return pairs[:n] + upper_sign * pairs[n : 2 * n]

    def on_constraints(self, pairs: Array) -> Array:
        """For each constraint, its slack's entry, or zero for an equality."""
        return jnp.pad(pairs[self.bound_count :], (self.problem.eq_count, 0))

    def distances(self, x: Array, constraints: Array) -> Array:
        """From x to its bounds, and from the inequalities to zero."""
        lower, upper = self.box
        distances = self.pairs(x - lower, upper - x, -constraints[self.problem.eq_count :])
        return jnp.where(self.present, distances, 1)

    def multipliers(self, iterate: Iterate) -> Array:
        """Of all the scaled constraints: an inequality's is the dual of its slack."""
        return jnp.concatenate([iterate.multipliers, iterate.duals[self.bound_count :]])

    def mean_product(self, distances: Array, duals: Array) -> Array:
        return dot(distances, duals) / jnp.maximum(jnp.sum(self.present), 1).astype(duals.dtype)

    # The functions.

    def values(self, x: Array) -> tuple[Array, Array]:
        objective, constraints, columns = self.scaling
        x = columns * x
        return objective * self.problem.value(x), constraints * self.problem.constraints(x)

    def residual(self, constraints: Array, distances: Array) -> Array:
        """c(x) + slack."""
        return constraints + self.on_constraints(distances)

    def barrier(self, distances: Array) -> Array:
        """The barrier function for μ = 1."""
        levelling = jnp.sum(jnp.log1p(distances[self.bound_count :] / _FAR_SLACK))
        return jnp.sum(self.damping * distances - jnp.log(distances)) + levelling

    def central_products(self, distances: Array) -> Array:
        """The d·z that μ = 1 asks for: 1, but less for a far slack."""
        is_slack = jnp.arange(distances.size) >= self.bound_count
        return jnp.where(is_slack, _FAR_SLACK / (_FAR_SLACK + distances), 1)

    def barrier_gradient(self, distances: Array) -> Array:
        gradient = self.damping - self.central_products(distances) / distances
        return jnp.where(self.present, gradient, 0)

    def lagrangian_gradient(self, iterate: Iterate, model: Model) -> Array:
        """With the terms of the bounds."""
        gradient = model.gradient + model.jacobian.rmatvec(self.multipliers(iterate))
        return gradient - self.on_x(iterate.duals, -1)

    def model(self, iterate: Iterate, restoring: Array, estimate: Array | None) -> Model:
        """With the exact Hessian unless an `estimate` is given. Restoration leaves out f."""
        problem, (_, scales, columns) = self.problem, self.scaling
        x = columns * iterate.x
        point, weight = problem.evaluate(x), jnp.where(restoring, 0, self.scaling.objective)
        if estimate is None:
            hessian = problem.finite_hessian(x, scales * self.multipliers(iterate), weight)
            hessian = hessian.scaled(columns, columns)
        else:
            hessian = Dense(jnp.where(restoring, 0, estimate))
        return Model(
            self.scaling.objective * point.value,
            weight * point.gradient * columns,
            scales * point.constraints,
            problem.jacobian(x).scaled(scales, columns),
            hessian,
        )

    def noise(self, iterate: Iterate, model: Model) -> Noise:
        """A few roundings of each term that the derivatives suggest the functions to hold."""
        eps, size, y = self.problem.eps, jnp.abs(iterate.x), jnp.abs(self.multipliers(iterate))
        gradient, constraints = jnp.abs(model.gradient), jnp.abs(model.constraints)
        jacobian, curvature = model.jacobian.magnitudes(), model.hessian.magnitudes().matvec(size)
        return Noise(
            eps * dot(size, 10 * gradient + curvature),
            10 * eps * (gradient + curvature + jacobian.rmatvec(y)),
            2 * eps * (constraints + jacobian.matvec(size)),
        )

    def point(self, iterate: Iterate) -> Point:
        """The iterate in the user's units."""
        objective, constraints, columns = self.scaling
        multipliers = self.multipliers(iterate) * constraints / objective
        return self.problem.evaluate(columns * iterate.x, multipliers)

    def scale_gradient(self, gradient: Array) -> Array:
        """A gradient in the user's units, in the method's."""
        return self.scaling.objective * self.scaling.columns * gradient


def step_to_boundary(values: Array, moves: Array, margin: Array | float) -> Array:
    """Fraction to the boundary: the largest step ≤ 1 that keeps `margin` = 1 − τ of each value."""
    return (1 - margin) / jnp.maximum(jnp.max(divide(-moves, values), initial=0), 1 - margin)
