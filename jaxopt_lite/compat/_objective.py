"""A minimisation as JAXopt states it: a gradient may be supplied, and a prox has no value."""

from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.compat.tree_util import tree_conj
from jaxopt_lite.core import PyTree, Scalar, static
from jaxopt_lite.engine import Form, Measure, Outputs, Solution, Statement
from jaxopt_lite.problems.minimization.form import Minimization, Point
from jaxopt_lite.problems.problem import Problem
from jaxopt_lite.prox import Term
from jaxopt_lite.tracing import Closure, Mixed


class Extras(NamedTuple):
    aux: PyTree
    gradient: PyTree  # None unless the user supplies it


class _Prox(Term):
    function: Closure

    def value(self, x: PyTree) -> Array:
        # It is unknown, and neither the steps nor the stopping rule need it.
        return jnp.zeros(())

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        return self.function(x, step)


class Supplied(Minimization):
    """A minimisation whose function returns `(value, Extras)`."""

    def evaluate(self, x: Array) -> Point:
        if self.function.outputs[1].gradient is None:
            return super().evaluate(x)
        value, extras = self.function(self.layout.unflatten(x))
        value = jnp.reshape(value, ()).astype(self.dtype)
        return Point(x, value, self.layout.flatten(tree_conj(extras.gradient)))

    def gradient(self, x: Array) -> Array:
        return self.evaluate(x).gradient

    def prox(self, x: Array, step_size: Scalar) -> Array:
        return super().prox(x, jnp.asarray(step_size, self.dtype))

    def outputs(self, z: Array, point: Point, status: Array) -> Outputs:
        x = self.layout.unflatten(z)
        return Outputs(x, self.function(x)[1].aux)


class Mirrored(Supplied, kw_only=True):
    """Solved where the user's mirror step leaves x in place."""

    mirror_step: Closure

    symmetric = False

    def move(self, x: Array, gradient: Array, step_size: Scalar) -> Array:
        trees = map(self.layout.unflatten, (x, gradient))
        return self.layout.flatten(self.mirror_step(*trees, jnp.asarray(step_size, self.dtype)))

    def residual(self, point: Point, step_size: Array) -> Array:
        return (point.x - self.move(point.x, point.gradient, step_size)) / step_size

    def unknowns(self, point: Point, measure: Measure) -> tuple[Self, Array]:
        return self.replace(step_size=self.natural_step(point, measure.memory)), point.x

    def conditions(self, z: Array) -> Array:
        assert self.step_size is not None
        return z - self.move(z, self.gradient(z), self.step_size)


class Objective(Statement):
    """`operator` is a call of `(x, t)` or `(x, gradient, t)`, by its `role`."""

    smooth: Problem
    operator: Mixed | None = None
    role: Literal["prox", "mirror"] = static(default="prox")

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[Form, Array]:
        plain, guess = self.smooth.bind(x0)
        form, step = Supplied(**vars(plain)), jax.ShapeDtypeStruct((), plain.dtype)
        if self.operator is None:
            return form, guess
        if self.role == "prox":
            return form.replace(term=_Prox(Closure.of(self.operator, x0, step))), guess
        return Mirrored(**vars(plain), mirror_step=Closure.of(self.operator, x0, x0, step)), guess
