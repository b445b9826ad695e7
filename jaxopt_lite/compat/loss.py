"""Losses for one sample: the label comes first. Binary labels are 0 and 1."""

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxopt_lite.compat.projection import projection_simplex


def _margin(label: ArrayLike, score: ArrayLike) -> Array:
    return jnp.where(label, 1, -1) * score


def _score_differences(label: ArrayLike, scores: ArrayLike) -> Array:
    """How far each class's score lies above that of the true one."""
    scores = jnp.asarray(scores)
    return jnp.where(jnp.arange(len(scores)) == label, 0, scores - scores[label])


def huber_loss(target: Array, pred: Array, delta: float = 1.0) -> Array:
    """Quadratic in the error up to `delta`, and linear beyond."""
    return optax.huber_loss(jnp.subtract(pred, target) * 1.0, delta=delta)


def binary_logistic_loss(label: ArrayLike, logit: ArrayLike) -> Array:
    """log(1 + exp(−m)), where the margin m is the logit with the label's sign."""
    return -jax.nn.log_sigmoid(_margin(label, logit))


def binary_sparsemax_loss(label: ArrayLike, logit: ArrayLike) -> Array:
    """Zero for a margin m above 1, −m below −1, and quadratic between."""
    return jax.nn.sparse_plus(-_margin(label, logit))


def binary_hinge_loss(label: ArrayLike, score: ArrayLike) -> Array:
    """max(0, 1 − m) for the margin m."""
    return jax.nn.relu(1 - _margin(label, score))


def binary_perceptron_loss(label: ArrayLike, score: ArrayLike) -> Array:
    """max(0, −m) for the margin m."""
    return jax.nn.relu(-_margin(label, score))


def multiclass_logistic_loss(label: ArrayLike, logits: ArrayLike) -> Array:
    """The cross-entropy of the softmax."""
    return jax.nn.logsumexp(_score_differences(label, logits))


def multiclass_sparsemax_loss(label: ArrayLike, scores: ArrayLike) -> Array:
    """The largest pᵀs + ½(1 − ‖p‖²) over the simplex, less the true class's score."""
    p = projection_simplex(jnp.asarray(scores))
    gains = jnp.where(p > 0, _score_differences(label, scores), 0) - p / 2
    return jnp.sum(p * gains) + 0.5


def multiclass_hinge_loss(label: ArrayLike, scores: ArrayLike) -> Array:
    """How far the true class falls short of leading all others by one."""
    differences = _score_differences(label, scores)
    return jnp.max(differences + (jnp.arange(len(differences)) != label))


def multiclass_perceptron_loss(label: ArrayLike, scores: ArrayLike) -> Array:
    """How far the true class lies behind the best."""
    return jnp.max(_score_differences(label, scores))
