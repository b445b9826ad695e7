"""Splitting and multiplier methods for convex programs."""

from jaxopt_lite.methods.first_order_conic import admm, augmented_lagrangian  # noqa: F401

__all__: list[str] = []
