"""Files of snapshots, readings and results."""
