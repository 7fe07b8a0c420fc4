"""`galerkin` and `lspg`: equations projected on a decoder that the user brings."""
