"""Least squares and robust fits."""
