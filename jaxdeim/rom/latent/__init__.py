"""`reduce`: a ROM in a few nonlinear coordinates. Start with `reduction`."""
