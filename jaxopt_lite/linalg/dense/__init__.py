"""The back end for matrices that are stored whole."""
