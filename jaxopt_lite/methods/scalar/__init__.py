"""Methods for one variable."""
