"""Choosing sets of sensors, and judging them."""
