"""Factorizations that choose coordinates: SimPQR and its linear relatives."""
