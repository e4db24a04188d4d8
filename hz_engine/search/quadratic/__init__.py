"""The least value of a convex quadratic on a set."""
