"""Methods for linear, quadratic and conic programs."""
