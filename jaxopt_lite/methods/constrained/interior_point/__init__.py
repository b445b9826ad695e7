"""The interior-point method for nonlinear constraints."""
