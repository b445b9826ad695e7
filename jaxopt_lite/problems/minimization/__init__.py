"""Minimisation without general constraints."""
