"""Linear, quadratic and conic programs."""
