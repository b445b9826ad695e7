"""The back end for matrices that are known by their products."""
