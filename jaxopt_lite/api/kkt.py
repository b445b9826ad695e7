"""Public calls."""

__all__: list[str] = []
