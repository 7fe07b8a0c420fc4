"""Maps from scaled readings (B, d) to POD coordinates (B, p).

They are trained on the host in double precision. `predict` takes NumPy arrays, for validation, or
JAX arrays, for a model.
"""
