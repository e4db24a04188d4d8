"""The ways to enclose the values of a function over a set, and to bound them."""
