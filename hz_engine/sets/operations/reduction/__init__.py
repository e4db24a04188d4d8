"""Smaller descriptions of a set: of the same one, of a superset, or of a subset."""
