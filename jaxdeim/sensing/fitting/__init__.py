"""From snapshots to a model, with every default that this takes."""
