"""A least-squares problem as the user states it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.core import Layout, PyTree, Scalar, UserValue, require, static
from jaxopt_lite.engine import Solution, Statement
from jaxopt_lite.linalg import require_fits
from jaxopt_lite.problems.bounds import flat_bounds
from jaxopt_lite.problems.functions import call_of, trace_residuals
from jaxopt_lite.problems.least_squares.form import DenseFit, Fit
from jaxopt_lite.tracing import Closure, Mixed

Loss = Callable[[Array], Array]

# Robust losses ρ(z) of a squared residual z. Each has ρ(0) = 0 and ρ′(0) = 1.
LOSSES: dict[str, Loss] = {
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),  # 2(√(1 + z) − 1), without cancellation
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}

# Beyond this many unknowns, or entries in the Jacobian, it is not formed unless the user asks.
_DENSE_UNKNOWNS, _DENSE_ENTRIES = 1000, 10**8


class LeastSquaresProblem(Statement):
    """A problem for `solve`, `init` and `update`. It takes the keywords of `least_squares`."""

    _residual: Mixed
    _loss: Mixed
    bounds: UserValue
    loss_scale: Scalar
    has_aux: bool = static()
    matrix_free: bool | None = static()
    covariance: bool | str = static()

    def __init__(
        self,
        residual: Callable[..., PyTree],
        args: UserValue = (),
        *,
        bounds: UserValue = None,
        loss: str | Loss | None = None,
        loss_scale: Scalar = 1.0,
        has_aux: bool = False,
        matrix_free: bool | None = None,
        covariance: bool | str = False,
    ) -> None:
        if covariance not in (False, True, "absolute"):
            raise ValueError(f"covariance is {covariance!r}; it must be a bool or 'absolute'.")
        if np.ndim(loss_scale):
            raise ValueError("loss_scale must be a scalar; weight the residuals themselves.")
        require(loss_scale > 0, "loss_scale must be positive: it is the size of an inlier.")
        self.__dict__.update(
            _residual=call_of(residual, args, "residual"),
            _loss=Mixed.of((as_loss(loss), ())),
            bounds=bounds,
            loss_scale=loss_scale,
            has_aux=has_aux,
            matrix_free=matrix_free,
            covariance=covariance,
        )

    def bind(self, x0: PyTree, warm_start: Solution | None = None) -> tuple[Fit, Array]:
        function, image = trace_residuals(self._residual, x0, self.has_aux, "residual")
        layout, loss = Layout.of(x0), None
        if self._loss.tree[0] is not None:
            squares = jax.ShapeDtypeStruct((image.size,), layout.dtype)
            loss = Closure.of(self._loss, squares)
            if getattr(loss.outputs, "shape", None) != squares.shape:
                raise ValueError("loss must map an array of squares to an array of its shape.")
        large = layout.size > _DENSE_UNKNOWNS or layout.size * image.size > _DENSE_ENTRIES
        matrix_free = large if self.matrix_free is None else self.matrix_free
        jacobian = max(image.size, layout.size), layout.size
        if not matrix_free:
            require_fits(jacobian, layout.dtype, "matrix_free=False", "matrix_free=True")
        if self.covariance:
            require_fits(jacobian, layout.dtype, "The covariance", "covariance=False")
        form = (Fit if matrix_free else DenseFit)(
            layout,
            function,
            self.has_aux,
            flat_bounds(self.bounds, x0, layout),
            image=image,
            loss=loss,
            loss_scale=self.loss_scale,
            covariance=self.covariance,
        )
        return form, layout.flatten(x0)


def as_loss(loss: str | Loss | None) -> Loss | None:
    """The function that `loss` names, or None for plain squares."""
    if loss is None or callable(loss):
        return loss
    if not isinstance(loss, str) or loss not in ("linear", *LOSSES):
        raise ValueError(
            f"loss is {loss!r}; it must be one of {', '.join(map(repr, LOSSES))}, "
            "or your own function of the squared residuals."
        )
    return LOSSES.get(loss)
