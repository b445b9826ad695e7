"""Optax optimisers, on the whole gradient or on minibatches."""
