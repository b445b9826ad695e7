"""The objectives of linear models. `data` is `(X, y)`, and losses are means over its rows."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.compat import loss
from jaxopt_lite.compat._types import Arg
from jaxopt_lite.core import Scalar, UserValue

Data = tuple[Array, Array]


class CompositeLinearFunction:
    """f(x) = subfun(Ax) + bᵀx. A subclass defines `subfun`, `make_linop` for A, and perhaps `b`.

    All three take the objective's other arguments.
    """

    def subfun(self, predictions: Array, *args: Arg, **kwargs: Arg) -> Array:
        raise NotImplementedError

    def make_linop(self, *args: Arg, **kwargs: Arg) -> UserValue:
        raise NotImplementedError

    def b(self, *args: Arg, **kwargs: Arg) -> Array | None:
        return None

    def __call__(self, params: Array, *args: Arg, **kwargs: Arg) -> Array:
        value = self.subfun(self.make_linop(*args, **kwargs).matvec(params), *args, **kwargs)
        slope = self.b(*args, **kwargs)
        return value if slope is None else value + jnp.sum(slope * params)


def _ridge(weights: Array, l2reg: Scalar) -> Array:
    return l2reg * jnp.sum(weights**2) / 2


def least_squares(W: Array, data: Data) -> Array:
    """Half the mean squared error of XW."""
    X, y = data
    return jnp.mean((X @ W - y) ** 2) / 2


def ridge_regression(params: Array, l2reg: Scalar, data: Data) -> Array:
    """`least_squares` plus ½·l2reg·‖params‖²."""
    return least_squares(params, data) + _ridge(params, l2reg)


def binary_logreg(w: Array, data: Data) -> Array:
    """The logistic loss of Xw, for labels 0 and 1."""
    X, y = data
    return jnp.mean(loss.binary_logistic_loss(y, X @ w))


def multiclass_logreg_with_intercept(params: tuple[Array, Scalar], data: Data) -> Array:
    """The cross-entropy of XW + b, where `params` is (W, b)."""
    (W, intercept), (X, y) = params, data
    return jnp.mean(jax.vmap(loss.multiclass_logistic_loss)(y, X @ W + intercept))


def multiclass_logreg(W: Array, data: Data) -> Array:
    """The cross-entropy of XW."""
    return multiclass_logreg_with_intercept((W, 0), data)


def l2_multiclass_logreg(W: Array, l2reg: Scalar, data: Data) -> Array:
    """`multiclass_logreg` plus ½·l2reg·‖W‖²."""
    return multiclass_logreg(W, data) + _ridge(W, l2reg)


def l2_multiclass_logreg_with_intercept(
    params: tuple[Array, Scalar], l2reg: Scalar, data: Data
) -> Array:
    """`multiclass_logreg_with_intercept` plus ½·l2reg·‖W‖²."""
    return multiclass_logreg_with_intercept(params, data) + _ridge(params[0], l2reg)


def multiclass_linear_svm_dual(params: Array, l2reg: Scalar, data: Data) -> Array:
    """The dual of Crammer and Singer's SVM, for one-hot labels Y and rows on the simplex."""
    X, Y = data
    return _ridge(X.T @ (Y - params), 1 / l2reg) + jnp.sum((Y - 1) * params)
