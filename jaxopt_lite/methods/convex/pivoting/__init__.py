"""Methods for linear and quadratic programs that work on active constraints."""
