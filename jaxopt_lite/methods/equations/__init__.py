"""Methods for systems of equations."""

__all__: list[str] = []
