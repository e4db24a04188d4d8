"""The convex pieces of a set, and the routes by which they are found."""
