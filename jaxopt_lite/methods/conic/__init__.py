"""The interior-point method for linear, quadratic and conic programs."""

__all__: list[str] = []
