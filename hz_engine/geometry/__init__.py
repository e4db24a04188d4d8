"""Polytopes by their vertices, hulls and grids."""
