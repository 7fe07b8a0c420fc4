"""The application: sensors for a state, and the maps from their readings back to it."""
