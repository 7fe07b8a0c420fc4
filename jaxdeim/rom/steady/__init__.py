"""`from_solutions`: ROMs of steady problems, on the patches and points of `atlas`."""
