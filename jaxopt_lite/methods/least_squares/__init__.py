"""Methods for least squares."""
