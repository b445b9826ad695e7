"""Splitting and multiplier methods for convex programs."""
