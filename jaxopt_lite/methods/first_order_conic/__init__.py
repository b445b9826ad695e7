"""Splitting and multiplier methods for convex programs."""

from jaxopt_lite.methods.first_order_conic import admm  # noqa: F401

__all__: list[str] = []
