"""Snapshot files, saved models and result files."""
