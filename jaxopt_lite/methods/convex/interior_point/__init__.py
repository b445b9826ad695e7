"""The interior-point method for linear, quadratic and conic programs."""
