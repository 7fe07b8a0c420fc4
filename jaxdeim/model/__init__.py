"""The fitted result."""
