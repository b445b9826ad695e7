"""Minimisation with bounds, a set or a term. Its statement also leads to `constrained`."""
