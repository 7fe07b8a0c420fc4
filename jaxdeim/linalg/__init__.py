"""Linear algebra and geometry on plain arrays."""
