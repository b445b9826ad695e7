"""Optax optimisers, on minibatches or on the whole objective."""

__all__: list[str] = []
