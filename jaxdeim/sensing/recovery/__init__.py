"""Regression by local kriging: the map from readings back to the state."""
