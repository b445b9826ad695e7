"""Methods for systems of equations."""
