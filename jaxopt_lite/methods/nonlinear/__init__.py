"""The interior-point method for nonlinear constraints."""

from jaxopt_lite.methods.nonlinear import interior_point as _interior_point  # noqa: F401

__all__: list[str] = []
