"""Cones for `solve_conic`."""

__all__: list[str] = []
