"""`restrict`: a solver cut down to some entries of its result. Start with `restriction`."""
