"""Methods for nonlinear least squares."""

__all__: list[str] = []
