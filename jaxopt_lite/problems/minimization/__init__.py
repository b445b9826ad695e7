"""Minimisation with bounds, a set or a term."""
