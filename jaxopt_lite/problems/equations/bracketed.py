"""One equation in one unknown, with a change of sign to close in on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import control
from jaxopt_lite.problems.equations.form import Confined


class SignChange(NamedTuple):
    """A `Point` with an interval over which F changes sign. Each field has one entry."""

    x: Array  # the end where |F| is less
    residual: Array
    other: Array
    other_residual: Array

    @classmethod
    def between(cls, *ends: Array) -> "SignChange":
        """From a, F(a), b, F(b)."""
        # An infinite F, as of log at 0, still has a sign.
        a, at_a, b, at_b = (
            jnp.clip(v, *(s * jnp.finfo(v.dtype).max for s in (-1, 1))) for v in ends
        )
        keep = jnp.isnan(at_a) | (jnp.abs(at_a) <= jnp.abs(at_b))
        return control.select(keep, cls(a, at_a, b, at_b), cls(b, at_b, a, at_a))


class Bracketed(Confined):
    """One equation, whose sign differs at the two bounds."""

    kind = "bracketed root"
    default_method = "brent"

    def progress(self, point: SignChange, error: Array) -> Array:  # type: ignore[override]
        # |F| need not fall as the bracket narrows.
        return jnp.where(jnp.isnan(error), error, jnp.abs(point.other / 2 - point.x / 2)[0])
