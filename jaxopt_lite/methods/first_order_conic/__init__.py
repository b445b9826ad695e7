"""Splitting and multiplier methods for convex programs."""

__all__: list[str] = []
