"""The interior-point method for nonlinear constraints."""

__all__: list[str] = []
