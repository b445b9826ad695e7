"""Optax optimisers, on the whole gradient or on minibatches."""

from jaxopt_lite.methods.stochastic import optax_method  # noqa: F401

__all__: list[str] = []
