"""Minimisation with nonlinear constraints."""
