"""Minimise f(x) subject to eq(x) = 0, ineq(x) ≤ 0 and bounds.

Methods see one vector of constraints, c = (eq, ineq), and one of multipliers, y.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.core import Layout, PyTree, Scalar, static
from jaxopt_lite.engine import Measure, Multipliers, Outputs, Solution
from jaxopt_lite.linalg import Dense, Operator, materialise
from jaxopt_lite.problems.bounds import Bounds
from jaxopt_lite.problems.constrained.kkt import KKTForm, Point
from jaxopt_lite.problems.minimization.form import Minimization
from jaxopt_lite.tracing import Closure, Mixed

# Beyond this order, or these many entries in the Jacobian, dense KKT systems cost too much.
_DENSE_ORDER, _DENSE_ENTRIES = 2000, 2 * 10**7
# Inequalities count as many if they outnumber both this and the variables.
_FEW_INEQUALITIES = 8


class Guess(NamedTuple):
    """What `Method.start` gets."""

    x: Array  # within the bounds
    multipliers: Array | None = None  # y, if a warm start has them


class ActiveSet(NamedTuple):
    """The active constraints and bounds at the solution. Derivatives keep them fixed."""

    constraints: Array  # the equalities, and the active inequalities
    at_bound: Array  # coordinates that follow a bound
    near_bound: Array  # coordinates where the Lagrangian's gradient is a bound's multiplier
    is_lower: Array  # whether that bound is the lower one
    offset: Array  # from that bound to x, which an interior method leaves just inside


class Constrained(KKTForm):
    """Solved where the KKT conditions hold; `kkt` says how they are measured."""

    kind = "constrained"
    symmetric = True
    dense_limit = _DENSE_ORDER

    function: Closure
    has_aux: bool = static(default=False)
    bounds: Bounds | None = None
    eq: Closure | None = None
    ineq: Closure | None = None
    active: ActiveSet | None = None  # set at the solution

    @classmethod
    def of(cls, problem: "Constrained | Minimization") -> "Constrained":
        """A smooth or bounded problem is one with no constraints."""
        if isinstance(problem, Constrained):
            return problem
        return cls(problem.layout, problem.function, problem.has_aux, problem.bounds)

    @property
    def default_method(self) -> str:
        # The interior-point method keeps a row for at most `size` of the inequalities.
        small = self.size + self.eq_count + min(self.ineq_count, self.size) <= _DENSE_ORDER
        dense = small and self.size * self.constraint_count <= _DENSE_ENTRIES
        return "interior_point" if dense else "augmented_lagrangian"

    def valid(self) -> Array:
        return jnp.bool(True) if self.bounds is None else self.bounds.valid()

    # Shapes.

    def _layout_of(self, function: Closure | None) -> Layout:
        """The layout of a constraint's multipliers: its own, in the precision of x."""
        layout = Layout.of(function and function.outputs)
        complex_dtype = np.result_type(self.dtype, np.complex64)
        dtypes = tuple(complex_dtype if d.kind == "c" else self.dtype for d in layout.dtypes)
        return Layout(layout.structure, layout.shapes, dtypes)

    @property
    def eq_count(self) -> int:
        return self._layout_of(self.eq).size

    @property
    def ineq_count(self) -> int:
        return self._layout_of(self.ineq).size

    @property
    def constraint_count(self) -> int:
        return self.eq_count + self.ineq_count

    @property
    def max_active(self) -> int:
        """How many of the inequalities can be expected to be active at once."""
        return min(self.ineq_count, max(self.size, _FEW_INEQUALITIES))

    @property
    def is_inequality(self) -> Array:
        return jnp.arange(self.constraint_count) >= self.eq_count

    @property
    def box(self) -> Bounds:
        """The bounds, infinite if there are none."""
        if self.bounds is not None:
            return self.bounds
        infinity = jnp.full(self.size, jnp.inf, self.dtype)
        return Bounds(-infinity, infinity)

    def guess(self, x0: PyTree, warm_start: Solution | None = None) -> Guess:
        x = self.layout.flatten(x0)
        x = x if self.bounds is None else self.bounds.clip(x)
        earlier = Multipliers() if warm_start is None else warm_start.multipliers
        if earlier is None or (earlier.eq is None and earlier.ineq is None):
            return Guess(x)
        ineq = self._flat_multipliers(earlier.ineq, self.ineq, "ineq")
        eq = self._flat_multipliers(earlier.eq, self.eq, "eq")
        y = jnp.concatenate([eq, jnp.maximum(ineq, 0)])
        return Guess(x, jnp.where(jnp.isfinite(y), y, 0))

    def _flat_multipliers(self, given: PyTree, function: Closure | None, name: str) -> Array:
        layout = self._layout_of(function)
        if given is None or function is None:
            return jnp.zeros(layout.size, self.dtype)
        needed, found = (jax.tree.map(jnp.shape, tree) for tree in (function.outputs, given))
        if needed != found:
            raise ValueError(
                f"warm_start.multipliers.{name} has shapes {found}, but {name} returns {needed}. "
                "To keep only the point, pass warm_start.x as x0."
            )
        return layout.flatten(given, self.dtype)

    # The functions and their derivatives.

    @property
    def reverse_only(self) -> bool:
        return any(f.program.reverse_only for f in (self.function, self.eq, self.ineq) if f)

    def value(self, x: Array) -> Array:
        result = self.function(self.layout.unflatten(x))
        return jnp.reshape(result[0] if self.has_aux else result, ()).astype(self.dtype)

    def constraints(self, x: Array) -> Array:
        """c(x): the equalities, then the inequalities."""
        tree = self.layout.unflatten(x)
        parts = [self._layout_of(f).flatten(f(tree), self.dtype) for f in (self.eq, self.ineq) if f]
        if self.ineq:
            # An infinite limit, as in g(x) − inf, is no constraint; 0·inf must not arise from it.
            parts[-1] = jnp.where(parts[-1] == -jnp.inf, -1, parts[-1])
        return jnp.concatenate(parts) if parts else x[:0]

    def lagrangian(self, x: Array, multipliers: Array, weight: Scalar = 1.0) -> Array:
        """weight·f(x) + yᵀc(x)."""
        return weight * self.value(x) + jnp.sum(multipliers * self.constraints(x))

    def evaluate(
        self, x: Array, multipliers: Array | Callable[[Array], Array] | None = None
    ) -> Point:
        """The point at x, with no matrix formed.

        `multipliers` may be a function of c(x), as in a penalty method; by default they are zero.
        """
        if callable(multipliers):
            return self._evaluate(x, multipliers)
        return _evaluate_traced_once(self, x, multipliers)

    def _evaluate(self, x: Array, multipliers: Array | Callable[[Array], Array] | None) -> Point:
        value, gradient = jax.value_and_grad(self.value)(x)
        constraints, pullback = jax.vjp(self.constraints, x)
        if multipliers is None:
            return Point(x, value, gradient, constraints, jnp.zeros_like(constraints), gradient)
        y = multipliers(constraints) if callable(multipliers) else multipliers
        lagrangian_gradient = gradient + pullback(y + jnp.zeros_like(constraints))[0]
        return Point(x, value, gradient, constraints, y, lagrangian_gradient)

    def jacobian(self, x: Array) -> Operator:
        """J(x), with a row for each constraint."""
        if not self.constraint_count:
            return Dense(jnp.zeros((0, self.size), self.dtype))
        if self.size < self.constraint_count and not self.reverse_only:
            return Dense(materialise(jax.linearize(self.constraints, x)[1], x).T)
        constraints, pullback = jax.vjp(self.constraints, x)
        return Dense(materialise(lambda y: pullback(y)[0], constraints))

    def hessian_product(
        self, x: Array, multipliers: Array, weight: Scalar = 1.0
    ) -> Callable[[Array], Array]:
        """v ↦ ∇²(weight·f + yᵀc) v. The work that depends on x alone is done once, here."""
        gradient = jax.grad(lambda x: self.lagrangian(x, multipliers, weight))
        if self.reverse_only:
            pullback = jax.vjp(gradient, x)[1]
            return lambda v: pullback(v)[0]
        return jax.linearize(gradient, x)[1]

    def hessian(self, x: Array, multipliers: Array, weight: Scalar = 1.0) -> Operator:
        """∇²(weight·f + yᵀc), as a matrix."""
        return Dense(materialise(self.hessian_product(x, multipliers, weight), x))

    def finite_hessian(self, x: Array, multipliers: Array, weight: Scalar = 1.0) -> Operator:
        """The same, with zero where a second derivative does not exist, as for |x|¹·⁵ at 0."""
        hessian = self.hessian(x, multipliers, weight)
        return hessian.entrywise(lambda entry: jnp.where(jnp.isfinite(entry), entry, 0))

    # Derivatives of the solution.

    def unknowns(self, point: Point, measure: Measure) -> tuple[Self, tuple[Array, Array]]:
        detached, at, scales = lax.stop_gradient((self, point, measure.scales))
        constraints, at_bound = detached.active_set(at, scales)
        is_lower = at.lagrangian_gradient > 0
        distance = detached.distance_to_bound(at)
        near_bound = at_bound | (distance * detached.gradient_scale(at) <= detached.gap_scale(at))
        offset = jnp.where(at_bound, at.x - jnp.where(is_lower, *detached.box), 0)
        active = ActiveSet(constraints, at_bound, near_bound, is_lower, offset)
        return self.replace(active=active), (point.x, point.multipliers)

    def _on_active_set(self, z: tuple[Array, Array]) -> tuple[Array, Array]:
        """z with the coordinates at bounds tied to them, and inactive multipliers to zero."""
        assert self.active is not None
        bound = jnp.where(self.active.is_lower, *self.box) + self.active.offset
        x = jnp.where(self.active.at_bound, bound, z[0])
        return x, jnp.where(self.active.constraints, z[1], 0)

    def conditions(self, z: tuple[Array, Array]) -> tuple[Array, Array]:
        assert self.active is not None
        x, y = self._on_active_set(z)
        point = self.evaluate(x, y)
        return (
            jnp.where(self.active.at_bound, z[0] - x, point.lagrangian_gradient),
            jnp.where(self.active.constraints, point.constraints, z[1]),
        )

    def envelope(self, z: tuple[Array, Array]) -> Callable[[Self], Array]:
        return lambda problem: problem.lagrangian(*problem._on_active_set(z))

    def outputs(self, z: tuple[Array, Array], point: Point, status: Array) -> Outputs:
        assert self.active is not None
        x = self.layout.unflatten(z[0])
        eq, ineq = jnp.split(z[1], [self.eq_count])
        multipliers = Multipliers(
            self._layout_of(self.eq).unflatten(eq), self._layout_of(self.ineq).unflatten(ineq)
        )
        if self.bounds is not None:
            F = jnp.where(self.active.near_bound, self.evaluate(*z).lagrangian_gradient, 0)
            lower = self.layout.unflatten(jnp.where(self.active.is_lower & (F > 0), F, 0))
            upper = self.layout.unflatten(jnp.where(F < 0, -F, 0))
            multipliers = multipliers._replace(lower=lower, upper=upper)
        return Outputs(x, self.function(x)[1] if self.has_aux else None, multipliers)


# A solve evaluates in many places, and differentiating the functions for each is slow.
_evaluate_traced_once = jax.jit(Constrained._evaluate)


def trace_constraint(call: Mixed | None, x0: PyTree, name: str) -> Closure | None:
    """Trace `eq` or `ineq`, which must return numbers."""
    if call is None:
        return None
    function = Closure.of(call, x0)
    if function.outputs is None:
        raise ValueError(f"{name} returns None; it must return the values of the constraints.")
    kinds = {np.dtype(leaf.dtype).kind for leaf in jax.tree.leaves(function.outputs)}
    if "b" in kinds:
        relation = "a == b" if name == "eq" else "a <= b"
        raise ValueError(f"{name} returns booleans; for {relation}, return the number a - b.")
    if name == "ineq" and "c" in kinds:
        raise ValueError("ineq returns complex numbers, which have no order; return real ones.")
    return function
