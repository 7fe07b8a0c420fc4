"""`nldeim`, the paper's whole method, and the branch coordinates that complete an embedding."""
