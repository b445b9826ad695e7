"""Minimisation in one real variable."""
