"""Roots, fixed points and linear systems."""
