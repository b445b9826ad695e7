"""The algorithms: a folder for each family, a file for each method."""
