"""Methods that split an objective in two."""

__all__: list[str] = []
