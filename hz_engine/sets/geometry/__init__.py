"""The convex pieces of a set, and their vertices and faces."""
