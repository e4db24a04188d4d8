"""Zonotopes through circuits, a batch at a time."""
