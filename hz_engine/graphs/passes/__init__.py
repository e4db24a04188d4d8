"""What rewrites a function: differentiation, lowering to a circuit, and polylines."""
