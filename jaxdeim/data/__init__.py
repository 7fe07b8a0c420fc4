"""Snapshots with their times, runs and positions, wherever they came from."""
