"""Pytrees, loops and checks that every other layer uses."""
