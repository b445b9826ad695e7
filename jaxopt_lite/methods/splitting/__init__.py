"""Methods that split an objective in two."""
