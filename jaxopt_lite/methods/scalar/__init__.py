"""Methods for one variable."""

__all__: list[str] = []
