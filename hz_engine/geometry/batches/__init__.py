"""Sets of few dimensions as batches of convex pieces, on which numpy works all at once."""
